"""Where commits are kept: in `redis` when serving, and in `memory` for a replay."""
