"""Integers that tell a kernel what to compute. They live apart so that naming one is free."""

# Transformations.
IDENTITY, LOGARITHM, BOX_COX, DUAL, CLOGLOG, TABLE = range(6)

# Unit terms, whose weighted averages make the additive indicators. `E` is welfare, `z` the line,
# `a` the term's parameter, and `r` welfare over a reference value.
PEOPLE = -2  # 1
CLIPPED = -1  # [E is the lowest or the highest that the transformation gives]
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

# Each household's fuzzy degree of poverty: in welfare, in the deprivation score, and the lesser
# and the greater of the two.
MONETARY, SUPPLEMENTARY, MANIFEST, LATENT = range(4)
