"""Everything that adalloc keeps in Redis. docs/storage.md lists the keys."""
