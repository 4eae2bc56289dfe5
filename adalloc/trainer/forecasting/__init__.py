"""What traffic will come, and how wrong that may be."""
