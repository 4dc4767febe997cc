"""The ways to evaluate a measure, and the planner that chooses among them."""
