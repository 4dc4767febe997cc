"""What a reviewer asks of a fit."""
