"""The area-level model of Fay and Herriot."""
