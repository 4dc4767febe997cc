"""What a run returns, and the output folder."""
