"""Compiled loops on plain arrays. Nothing here knows Dask, pandas or a method's name."""
