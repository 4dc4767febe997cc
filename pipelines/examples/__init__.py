"""Jobs on public data: `python -m pipelines.examples --help`."""
