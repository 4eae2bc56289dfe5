"""Seven online problems beyond ad serving: each learns from a sample, then decides one arrival at
a time. The serving path never imports this package. docs/reference/solve.md is its manual.
"""
