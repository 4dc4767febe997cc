"""Score the methods on real households: survey a table whose welfare is known, and map the rest."""
