"""Campaign files and event logs, read as they really arrive."""
