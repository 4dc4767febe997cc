"""Columns that a job derives for its survey and census, before any method sees them."""
