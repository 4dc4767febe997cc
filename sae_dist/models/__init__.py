"""Fits on the survey. Nothing here sees the census."""
