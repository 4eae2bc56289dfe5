"""Seeded campaigns and traffic, for the demo, the benchmarks and trying things out."""
