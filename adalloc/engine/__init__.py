"""One batch of records in; decisions and charges out. Nothing here does I/O."""
