"""Real servers on loopback, from the `local` extra, for the demo, the tests and the benchmarks."""
