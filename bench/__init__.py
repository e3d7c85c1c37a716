"""Benchmarks: `make bench`. Every figure is a ratio taken in one run, after checking that both sides agree."""
