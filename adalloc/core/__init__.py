"""Decide and commit, for events from any source. Nothing here knows of Kafka, Redis or files."""
