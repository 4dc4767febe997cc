"""What a column's values mean: numbers, labels or gaps."""
