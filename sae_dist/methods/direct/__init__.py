"""Direct estimates, as a method and as what other methods are compared with."""
