"""What `validate` found: in words and tables, in charts, and as users hold it."""
