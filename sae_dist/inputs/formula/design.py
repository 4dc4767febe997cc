"""Turn rows of the survey or the census into the model's columns, in the same way for both."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sae_dist.inputs.formula import expressions
from sae_dist.inputs.formula.expressions import Column, Expression, HasLabel, Labelled, leaves
from sae_dist.inputs.values.columns import match_labels
from sae_dist.job.limits import FACTOR_LEVELS
from sae_dist.support.arrays import Array

# A factor of the formula, as written, and the level that it is compared with, if it has levels.
Part = tuple[str, int | None]


@dataclass(frozen=True)
class Factor:
    column: str
    levels: tuple[str, ...]  # the base level first


@dataclass(frozen=True)
class Design:
    factors: dict[str, Expression | Factor]
    columns: dict[str, tuple[Part, ...]]  # each column, by name, is the product of its parts

    @property
    def numeric_columns(self) -> list[str]:
        return self._leaves(Column)

    @property
    def label_columns(self) -> list[str]:
        factors = [f.column for f in self.factors.values() if isinstance(f, Factor)]
        return list(dict.fromkeys(factors + self._leaves(HasLabel)))

    def _leaves(self, kind: type) -> list[str]:
        terms = (f for f in self.factors.values() if not isinstance(f, Factor))
        names = (leaf.name for f in terms for leaf in leaves(f) if isinstance(leaf, kind))
        return list(dict.fromkeys(names))

    def levels_of(self, column: str) -> tuple[str, ...]:
        factors = (f for f in self.factors.values() if isinstance(f, Factor))
        return next((factor.levels for factor in factors if factor.column == column), ())

    def unseen_levels(self, labelled: Mapping[str, Labelled]) -> Counter[tuple[str, str]]:
        """Rows by (column, label), for the labels that the survey lacks."""
        unseen: Counter[tuple[str, str]] = Counter()
        for factor in (f for f in self.factors.values() if isinstance(f, Factor)):
            codes, labels = labelled[factor.column]
            unknown = np.flatnonzero(match_labels(labels, factor.levels) < 0)
            if not unknown.size:
                continue
            rows = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
            unknown = unknown[rows[unknown] > 0]
            for code in unknown[:FACTOR_LEVELS]:
                unseen[factor.column, labels[code]] = int(rows[code])
            # An identifier's labels stay where they are. Only their count travels.
            unseen[factor.column, ""] = int(rows[unknown[FACTOR_LEVELS:]].sum())
        return +unseen

    def matrix(
        self, values: Mapping[str, Array], labelled: Mapping[str, Labelled], rows: int
    ) -> Array:
        """Its columns in double precision, shaped (terms, rows)."""
        x, column = np.empty((len(self.columns), rows)), self.evaluated(values, labelled)
        for place, row in enumerate(x):
            row[:] = column(place)
        return x

    def evaluated(
        self, values: Mapping[str, Array], labelled: Mapping[str, Labelled]
    ) -> Callable[[int], Array]:
        """A function that makes a column from its place. The intercept has one element."""
        factors = {}
        for text, factor in self.factors.items():
            if isinstance(factor, Factor):
                codes, labels = labelled[factor.column]
                factors[text] = match_labels(labels, factor.levels).astype(np.int16)[codes]
            else:
                factors[text] = expressions.evaluate(factor, values, labelled)
        terms = list(self.columns.values())

        def column(place: int) -> Array:
            arrays = [factors[t] if k is None else factors[t] == k for t, k in terms[place]]
            product = arrays[0] if arrays else np.ones(1, bool)
            with np.errstate(all="ignore"):
                for array in arrays[1:]:
                    product = np.multiply(product, array, dtype=float)
            return product

        return column
