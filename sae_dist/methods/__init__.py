"""Estimators. Each sees only the survey, and asks the engine about the census."""
