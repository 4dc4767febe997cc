"""Ranks and differences of domains."""
