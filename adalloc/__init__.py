"""A streaming ad allocator that never overspends."""
