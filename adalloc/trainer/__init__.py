"""Sample → forecast → solve → plan, and the periodic job that publishes plans."""
