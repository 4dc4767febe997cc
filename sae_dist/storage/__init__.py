"""Disks and object stores, behind operations that are safe on both."""
