"""Runnable jobs: examples and benchmarks."""
