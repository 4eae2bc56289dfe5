"""The demo: real servers on loopback, and made-up traffic. Tests and benchmarks use both."""
