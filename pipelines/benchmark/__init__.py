"""The benchmark: `python -m pipelines.benchmark --help`."""
