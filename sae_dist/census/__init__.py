"""The census store: rows sorted by area, in partitions of Parquet or Zarr, with a manifest."""
