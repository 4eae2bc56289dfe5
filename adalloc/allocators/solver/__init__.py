"""The allocation LP, solved through its smoothed dual. It knows nothing of campaigns or time."""
