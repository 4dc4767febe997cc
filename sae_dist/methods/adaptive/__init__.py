"""Adaptive EB: Census EB under a model whose shape the survey chooses."""
