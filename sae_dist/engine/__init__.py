"""Evaluates scenarios over the census as a Dask graph. It knows no method by name."""
