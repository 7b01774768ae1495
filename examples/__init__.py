"""Flower apps and benchmarks built on the public names of shuffle-fl."""
