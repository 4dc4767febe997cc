"""From a formula to a model's columns."""
