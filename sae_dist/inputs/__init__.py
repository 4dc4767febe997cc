"""From users' files and formulas to typed tables and design matrices."""
