"""Match, score, award, price and commit, for events from any source. Nothing here does I/O."""
