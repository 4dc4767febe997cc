"""The nested-error model, and the fits that build on it."""
