"""What each indicator and poverty line is."""
