"""Boundaries, from the user's file to a drawn map."""
