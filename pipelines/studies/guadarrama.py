"""Guadarrama, Molina and Rao (2015), Tables 1 to 5: informative samples and outliers."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

from pipelines.studies import experiments
from pipelines.studies.experiment import Experiment, Laboratory
from pipelines.studies.markdown import INDICATORS, Row, section, table, yes_or_no
from pipelines.studies.outcomes import Outcomes, Series, standard_error

POPULATIONS = 1000
INFORMATIVE, HEAVY_TAILED = "The survey weights look informative", "The residuals are heavy-tailed"
_COLUMNS = [(measure, indicator) for measure in ("arb", "rrmse") for indicator in ("fgt0", "fgt1")]


@dataclass(frozen=True)
class Cell:
    measure: str
    indicator: str
    printed: str  # starred if a separate computation of the same design did not reproduce it

    @property
    def is_starred(self) -> bool:
        return self.printed.endswith("*")

    @property
    def tolerance(self) -> float:
        value = float(self.printed)
        return 0.025 * value if self.measure == "rrmse" else max(0.6, 0.02 * value)

    def misses(self, ours: float) -> bool:
        if not self.printed or self.is_starred:
            return False
        return not abs(ours - float(self.printed)) <= self.tolerance


@dataclass(frozen=True)
class Table:
    title: str
    experiment: Experiment
    published: dict[str, str]  # by method, in the order of `_COLUMNS`
    # Rows that are run only if they are asked for.
    further: experiments.Methods = field(default_factory=experiments.ADAPTIVE.copy)

    @property
    def names(self) -> list[str]:
        return [experiments.short_name(label) for label in self.experiment.methods | self.further]

    def of(self, names: Collection[str]) -> "Table":
        """With only those of its rows."""
        offered = self.experiment.methods | self.further
        return replace(self, experiment=experiments.with_methods(self.experiment, offered, names))

    def cells(self, method: str) -> list[Cell]:
        printed = self.published[method].split() if method in self.published else [""] * 4
        return [Cell(*column, own) for column, own in zip(_COLUMNS, printed, strict=True)]

    def __call__(self, laboratory: Laboratory, populations: int) -> str:
        outcomes = laboratory.run(self.experiment, populations)
        return section(
            f"Guadarrama, Molina and Rao (2015), {self.title}",
            f"{populations:,} populations. In %: ours, and the published figure in brackets.",
            table(self._row(outcomes, method) for method in outcomes.methods),
            " ".join(
                f"{label} has `pseudo_eb`."
                for label, entry in self.further.items()
                if label in outcomes.methods and entry.get("pseudo_eb")
            ),
            " ".join(self._misses(outcomes)),
            "Tolerances are 2.5% of an RRMSE, and for an ARB the larger of 0.6 points and 2% of "
            "it. Starred figures are known not to reproduce, and are not judged."
            + f" The tolerances are for {POPULATIONS:,} populations: with fewer, expect misses."
            * (populations < POPULATIONS),
            f"A run warned of informative weights in {outcomes.warned(INFORMATIVE):.1f}% of "
            f"populations, and of heavy tails in {outcomes.warned(HEAVY_TAILED):.1f}%.",
        )

    def _row(self, outcomes: Outcomes, method: str) -> Row:
        row, missed = {"method": method}, False
        for cell in self.cells(method):
            ours = getattr(outcomes[method, cell.indicator], cell.measure)()
            missed |= cell.misses(ours)
            text = f"**{ours:.2f}**" if cell.misses(ours) else f"{ours:.2f}"
            beside = " ({})".format(cell.printed.replace("*", r"\*")) * bool(cell.printed)
            row[f"{cell.measure.upper()}, {INDICATORS[cell.indicator]}"] = text + beside
        return row | {"within tolerance": yes_or_no(not missed) * (method in self.published)}

    def _misses(self, outcomes: Outcomes) -> Iterator[str]:
        for method in outcomes.methods if len(outcomes) >= POPULATIONS else ():
            for cell in self.cells(method):
                series, measure = outcomes[method, cell.indicator], getattr(Series, cell.measure)
                if cell.misses(ours := measure(series)):
                    error = standard_error(measure, series)
                    yield (
                        f"{method}'s {cell.measure.upper()} of the {INDICATORS[cell.indicator]} "
                        f"is off by {ours - float(cell.printed):+.2f}, where {cell.tolerance:.2f} "
                        f"is allowed; its Monte Carlo error is {error:.2f}."
                    )


TABLES = {
    "table-1": Table(
        "Table 1: the model holds",
        experiments.MODEL_HOLDS,
        {
            "Direct": "0.99 1.26 28.53 36.33",
            "FH": "6.34 14.78 26.26 38.16",
            "HB": "0.48 0.65 20.15 25.43",
            "EB": "0.51 0.67 20.41 25.75",
            "Census EB": "0.55 0.69 21.15 26.71",
            "ELL": "1.31 1.69 47.39 58.63",
        },
    ),
    "table-2": Table(
        "Table 2: a mildly informative sample",
        experiments.MILDLY_INFORMATIVE,
        {
            "Direct": "0.74 0.91 71.69* 38.92",
            "FH": "10.47 19.26 30.33 43.38",
            "HB": "1.10 1.38 20.29 35.63*",
            "EB": "1.04 1.25 20.48 25.86",
            "ELL": "1.63 1.98 47.39 58.65",
        },
    ),
    "table-3": Table(
        "Table 3: a highly informative sample",
        experiments.HIGHLY_INFORMATIVE,
        {
            "Direct": "0.59 0.65 23.62 25.69",
            "FH": "6.94 9.21 23.83 29.40",
            "HB": "61.64 76.95 66.05 84.95",
            "EB": "61.60 73.68* 66.08 84.89",
            "ELL": "61.69 76.98 72.94* 97.29",
        },
        experiments.PSEUDO_ADAPTIVE,
    ),
    "table-4": Table(
        "Table 4: 1% of errors have 10 times the variance",
        experiments.MILD_OUTLIERS,
        {
            "Direct": "0.92 1.18 28.54 36.82",
            "FH": "6.16 14.67 26.10 37.55",
            "HB": "3.95 4.95 20.81 26.22",
            "EB": "3.88 4.79 20.99 26.42",
            "ELL": "4.93 6.14 46.65 56.52",
        },
    ),
    "table-5": Table(
        "Table 5: 5% of errors have 100 times the variance",
        experiments.WILD_OUTLIERS,
        {
            "Direct": "0.96 1.20 29.68* 41.99*",
            "FH": "5.66 14.33 26.65* 36.10*",
            "HB": "74.13 161.73 86.87* 180.88*",
            "EB": "74.11 161.59 86.95* 180.81*",
            "ELL": "92.64 201.97 111.32* 226.63*",
        },
    ),
}
