"""What must be withheld, so that nothing published gives a small domain away."""
