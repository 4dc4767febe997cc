"""What welfare is drawn from."""
