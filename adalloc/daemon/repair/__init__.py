"""Check the ledger against the decisions topic, and restore it from there."""
