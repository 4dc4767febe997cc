"""Transformations of welfare."""
