"""Learn the chance of a click, the sales that it brings, and how late both come."""
