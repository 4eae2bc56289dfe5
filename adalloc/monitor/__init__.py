"""What a running service shows: metrics, health, logs and the state of the campaigns."""
