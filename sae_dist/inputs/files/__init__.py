"""Which files a path stands for, and their bytes."""
