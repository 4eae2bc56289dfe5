"""The same engine and trainer over a log, in simulated time and with no services."""
