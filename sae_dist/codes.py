"""Integers that tell a kernel what to compute. They live apart so that naming one is free."""

# Transformations.
IDENTITY, LOGARITHM = range(2)

# Unit terms, whose weighted averages make the additive indicators. `E` is welfare, `z` the line,
# `a` the term's parameter, and `r` welfare over a reference value.
WELFARE = 0  # E
POOR = 1  # [E < z]
GAP = 2  # (1 - E/z) [E < z]
SQUARED_GAP = 3
POWERED_GAP = 4  # (1 - E/z)^a [E < z]
LOG_GAP = 5  # ln(z/E) [E < z]
LOG = 6  # ln r
ENTROPY = 7  # r ln r
POWER = 8  # r^a

# Statistics of a ranked distribution.
GINI, QUANTILE, LORENZ = range(3)
