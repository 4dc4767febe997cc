"""Measures of a weighted sample, in all its domains at once.

The rows are sorted once. Each set of weights, such as a replicate's, then costs a few passes.
Weights always count people: a row's design weight times its household's size.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sae_dist.indicators.definitions import FUZZY_RATIO, Average, Custom, Rank
from sae_dist.indicators.fuzzy import SurveyDegrees
from sae_dist.indicators.lines import Line, share_of_median, weighted_median
from sae_dist.indicators.measures import Measure, Statistics
from sae_dist.support import codes
from sae_dist.support.arrays import Array

# A cumulated share this close to a quantile's counts as equal to it, and so does welfare to a line.
_TIE = 1e-12


class Members:
    """Each pairing of a row with a domain that holds it, in order of domain."""

    def __init__(self, domain_of_row: Array, n_domains: int) -> None:
        """`domain_of_row` is (levels, rows), and -1 where a row is in none of a level's domains."""
        level, row = np.nonzero(domain_of_row >= 0)
        order = np.argsort(domain_of_row[level, row], kind="stable")
        self.row, self.domain = row[order], domain_of_row[level, row][order]
        self.count = np.bincount(self.domain, minlength=n_domains)
        self.start = np.cumsum(self.count) - self.count

    def sum(self, values: Array) -> Array:
        """Sums by domain, of an array whose first axis runs over the members."""
        sums, occupied = np.zeros((self.count.size, *values.shape[1:])), self.count > 0
        sums[occupied] = np.add.reduceat(values, self.start[occupied], dtype=float)
        return sums

    def ranked(self, values: Array) -> Array:
        """`row`, with each domain's rows in ascending order of their values."""
        return self.row[np.lexsort([values[self.row], self.domain])]


class Sample:
    def __init__(
        self,
        measures: Sequence[Measure],
        welfare: Array,
        lines: Sequence[Line],
        line_values: Array,
        members: Members,
        degrees: SurveyDegrees | None = None,
    ) -> None:
        """`line_values` is (lines, rows). Rows in no domain still count towards a relative line."""
        self.statistics, self.members = Statistics(measures), members
        self.linear = np.array([measure.indicator.linear for measure in measures])
        self._degrees = degrees
        is_degree = [m.indicator.is_fuzzy and m.indicator.name != FUZZY_RATIO for m in measures]
        self._is_mean = self.linear | is_degree
        self._welfare, self._line_values = welfare, line_values
        self._shares = [share_of_median(line.text) for line in lines]
        self.has_relative_line = np.array(
            [measure.line >= 0 and bool(self._shares[measure.line]) for measure in measures]
        )
        self.typical_welfare = float(np.abs(welfare).mean()) or 1.0
        self._ranked = {
            line: members.ranked(welfare if line < 0 else welfare / line_values[line])
            for line in self.statistics.channels
        }

    def evaluate(
        self, weights: Array, people: Array | None = None, *, move_lines: bool = False
    ) -> Array:
        """The measures, shaped (domains, measures), and NaN in a domain with no rows.

        With `people`, each domain's known population, means of terms are Horvitz-Thompson's.
        With `move_lines`, relative lines follow the median that these weights give.
        """
        members, statistics = self.members, self.statistics
        lines = self._lines_at(weights) if move_lines else self._line_values
        own = weights[members.row]
        total = members.sum(own)
        with np.errstate(all="ignore"):
            values = [
                members.sum(own * self._terms(average, lines, line)[members.row]) / total
                for average, line in statistics.averages
            ]
            ranked = {line: self._distribution(lines, line, weights) for line in self._ranked}
            values += [ranked[line].read(rank) for rank, line in statistics.ranks]
        values += [self._custom(custom, weights) for custom, _ in statistics.customs]
        if statistics.degrees:
            assert self._degrees is not None
            with np.errstate(all="ignore"):
                by_kind = self._degrees.at(weights)
                values += [
                    members.sum(own * by_kind[degree.kind][members.row]) / total
                    for degree, _ in statistics.degrees
                ]
        result = statistics.combine(np.column_stack(values))
        result[total == 0] = np.nan
        if people is not None:
            # A replicate that draws none of a domain's rows estimates its total as 0.
            result[np.ix_((total == 0) & (members.count > 0), self._is_mean)] = 0
            result[:, self._is_mean] *= (total / people)[:, None]
        return result

    def contributions(self, weights: Array, people: Array | None = None) -> Array:
        """(members, linear measures): values whose total has the variance of the estimate."""
        members, lines = self.members, self._line_values
        own = weights[members.row, None]
        measures = [m for m in self.statistics.measures if m.indicator.linear]
        terms = np.empty((own.size, len(measures)))
        with np.errstate(all="ignore"):
            for column, measure in zip(terms.T, measures, strict=True):
                average = measure.indicator.statistics[0]
                assert isinstance(average, Average)
                column[:] = self._terms(average, lines, measure.line)[members.row]
            if people is not None:
                return own * terms / people[members.domain, None]
            shares = own / members.sum(own)[members.domain]
            return shares * (terms - members.sum(shares * terms)[members.domain])

    def _terms(self, average: Average, lines: Array, line: int) -> Array:
        """Each row's term, or NaN where it has none."""
        welfare, kind = self._welfare, average.kind
        if kind == codes.WELFARE:
            return welfare
        if kind == codes.POOR:
            return _is_poor(welfare, lines[line])
        if kind in (codes.GAP, codes.SQUARED_GAP, codes.POWERED_GAP):
            gap = np.where(_is_poor(welfare, lines[line]), 1 - welfare / lines[line], 0)
            return gap**average.parameter
        if not average.exists_below_zero:
            exists = welfare >= 0 if average.exists_at_zero else welfare > 0
            welfare = np.where(exists, welfare, np.nan)
        if kind == codes.LOG_GAP:
            return np.maximum(np.log(lines[line] / welfare), 0)
        ratio = welfare / self.typical_welfare
        if kind == codes.LOG:
            return np.log(ratio)
        if kind == codes.ENTROPY:
            return np.where(ratio == 0, 0, ratio * np.log(ratio))
        assert kind == codes.POWER
        return ratio**average.parameter

    @cached_property
    def _ascending(self) -> Array:
        return np.argsort(self._welfare, kind="stable")

    def _lines_at(self, weights: Array) -> Array:
        if not self.has_relative_line.any():
            return self._line_values
        median = weighted_median(self._welfare[self._ascending], weights[self._ascending])
        lines = self._line_values.copy()
        for values, share in zip(lines, self._shares, strict=True):
            if share:
                values[:] = share * median
        return lines

    def _distribution(self, lines: Array, line: int, weights: Array) -> "_SortedShares":
        rows = self._ranked[line]
        welfare, weights = self._welfare[rows], weights[rows]
        if line >= 0:
            own_line = lines[line, rows]
            welfare, weights = welfare / own_line, weights * _is_poor(welfare, own_line)
        return _SortedShares(self.members, welfare, weights)

    def _custom(self, custom: Custom, weights: Array) -> Array:
        domains = np.split(self._ranked[-1], self.members.start[1:])
        drawn = (rows[weights[rows] > 0] for rows in domains)
        return np.array([custom.of(self._welfare[rows], weights[rows]) for rows in drawn])


def _is_poor(welfare: Array, line: Array) -> Array:
    """Round incomes often lie on a line, and must stay there in any currency."""
    return welfare < line * (1 - _TIE)


class _SortedShares:
    """Each domain's values in ascending order, with their shares of its weight."""

    def __init__(self, members: Members, values: Array, weights: Array) -> None:
        self._members, self._values = members, values
        total = members.sum(weights)
        self._has_weight = total > 0
        self._shares = weights / np.where(self._has_weight, total, 1)[members.domain]
        # Stepping back by 1 after each domain keeps the running sum small, and so precise.
        steps = self._shares.copy()
        steps[(members.start + members.count - 1)[self._has_weight]] -= 1
        before = np.cumsum(steps) - steps
        self._before = before - before[members.start[members.domain]]

    def read(self, rank: Rank) -> Array:
        members, values, shares, before = self._members, self._values, self._shares, self._before
        if rank.kind == codes.QUANTILE:
            result = np.full(members.count.size, np.nan)
            reaches, passes = (
                (members.start + members.sum(before + shares < share))[self._has_weight].astype(int)
                for share in (rank.share - _TIE, rank.share + _TIE)
            )
            result[self._has_weight] = (values[reaches] + values[passes]) / 2
            return result
        mean = members.sum(shares * values)
        if rank.kind == codes.GINI:
            held = shares * (2 * before + shares - 1)
        else:
            held = np.clip(rank.share - before, 0, shares)
        return np.where(mean > 0, members.sum(held * values) / mean, np.nan)
