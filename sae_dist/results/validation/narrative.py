"""A validation in plain words and in tables of text, for a terminal, a notebook and the report."""

from collections.abc import Mapping
from typing import Any

from sae_dist.errors import plural
from sae_dist.figures.marks import number
from sae_dist.models.summary import Table
from sae_dist.results.maps.shading import is_share
from sae_dist.results.report.wording import wording_of
from sae_dist.results.stored.validation import MeasureScore, MethodScore, ValidationRecord

_LEAST_BIAS = 0.02  # that is worth a sentence, however sure
_MANY_LOOKS = 1.3  # widens a 95% interval to about 99%, as many biases are looked at
_LOW_COVERAGE = 0.9
_VERDICTS = {"close": "cannot be told from the best"}


class Narrative:
    def __init__(self, record: ValidationRecord) -> None:
        self._record, self._reach = record, record["reach"]
        self.methods = sorted(record["methods"], key=lambda each: each.get("excess", float("inf")))
        self.methods.sort(key=lambda each: each["method"] != record["best"])

    @property
    def headline(self) -> str:
        best, close = self._record["best"], self._with_verdict("close")
        if not close and not self._with_verdict("worse"):
            return f"{best!r} is the only method that could be ranked, so it is compared with none."
        if not close:
            return f"{best!r} is the best method."
        names = _joined([repr(each["method"]) for each in close], "or")
        return f"{best!r} did best, but this survey cannot tell it from {names}."

    @property
    def findings(self) -> list[str]:
        """Paragraphs that say why."""
        reasons = [
            f"{m['method']!r} is {m['verdict']}. {m['reason']}"
            for m in self.methods
            if "reason" in m
        ]
        found = [self._errors(), self._biases(), self._coverage(), self._likelihood(), *reasons]
        return [*filter(None, found), *self._record["remarks"]]

    @property
    def design(self) -> str:
        record = self._record
        counts = f"{plural(record['households'], 'household')} in {plural(record['areas'], 'area')}"
        units = "households"
        if record["clusters"]:
            units = f"whole clusters, of which there are {record['clusters']:,}"
        text = (
            f"Each method was fitted to a part of the survey's {counts}, and predicted the rest. "
            f"{plural(record['folds'], 'fold')} held out {units}."
        )
        if record["area_folds"]:
            text += (
                f" Another {record['area_folds']} held out whole areas, as if they had no survey, "
                "and these count for a third."
            )
        if not record["clusters"]:
            text += " If the survey was drawn in clusters, name them in `cluster`."
        return f"{text} Each ± and each range is a 95% interval."

    @property
    def legend(self) -> str:
        return (
            "The error is the root mean square over an area's held-out households taken together, "
            "in points for a rate and relative for an amount. It includes those few households' "
            "noise, so a map's errors are smaller, and methods differ by more in them. Bias is "
            "predicted over observed, less 1. Coverage is how often a method's own 95% interval "
            "for such a group held what was observed; a map's intervals may cover less, as they "
            "rest more on the areas' effects. The likelihood is the mean log chance given to a "
            "household's welfare, less the highest method's."
        )

    @property
    def overview(self) -> Table:
        rows = [
            [
                each["method"],
                _excess(each),
                self._figure(each, "likelihood", ".3f")
                if each.get("likelihood") != 0
                else "highest",
                self._figure(each, "coverage", ".1%"),
                _VERDICTS.get(each["verdict"], each["verdict"]),
            ]
            for each in self.methods
        ]
        header = ["Method", "Extra squared error", "Likelihood", "Coverage", "Verdict"]
        return _without_empty_columns("Methods", header, rows)

    @property
    def details(self) -> Table:
        methods = [each["method"] for each in self.methods]
        measures = list(dict.fromkeys(map(measure_in_words, self._record["table"])))
        scores = sorted(
            self._record["table"],
            key=lambda row: (measures.index(measure_in_words(row)), methods.index(row["method"])),
        )
        rows = []
        for row in scores:
            form = ".1%" if row["relative"] or is_share(row["indicator"]) else ".3f"
            figures = [("rmse", form), ("bias", "+.1%"), ("coverage", ".0%")]
            texts = [self._figure(row, *each) for each in figures]
            rows.append([measure_in_words(row), row["method"], *texts])
        header = ["Indicator", "Method", "Error", "Bias", "Coverage"]
        return _without_empty_columns("Each indicator and line", header, rows)

    def _with_verdict(self, verdict: str) -> list[MethodScore]:
        return [each for each in self.methods if each["verdict"] == verdict]

    def _figure(self, row: Mapping[str, Any], name: str, form: str) -> str:
        if name not in row:
            return ""
        return f"{row[name]:{form}} ± {self._reach * row[f'{name}_se']:{form.lstrip('+')}}"

    def _errors(self) -> str:
        names = dict.fromkeys(wording_of(str(name)).name for name, _ in self._record["compared_on"])
        text = ""
        for verdict, how in ("worse", "beyond chance"), ("close", "but within chance"):
            own = [f"{m['method']!r} ({m['excess']:+.1%})" for m in self._with_verdict(verdict)]
            text += f" The error is higher, {how}, for {_joined(own)}." if own else ""
        return text and (
            f"{self._record['best']!r} has the lowest squared error on held-out households, over "
            f"the {_joined([*names])}.{text}"
        )

    def _biases(self) -> str:
        """Each method's largest that is beyond chance."""
        found: dict[str, list[str]] = {}
        for label in (each["method"] for each in self.methods):
            sure = [row for row in self._record["table"] if row["method"] == label]
            if sure := list(filter(self._is_biased, sure)):
                row = max(sure, key=lambda row: abs(row["bias"]))
                fault = f"{measure_in_words(row)} is {'over' if row['bias'] > 0 else 'under'}stated"
                size = self._figure({**row, "bias": abs(row["bias"])}, "bias", ".0%")
                found.setdefault(fault, []).append(f"{label!r} ({size})")
        text = " ".join(f"The {fault} by {_joined(by)}." for fault, by in found.items())
        return text or "No method shows a bias that is clearly beyond chance."

    def _is_biased(self, row: MeasureScore) -> bool:
        least = max(_MANY_LOOKS * self._reach * row.get("bias_se", 0), _LEAST_BIAS)
        return abs(row.get("bias", 0)) > least

    def _coverage(self) -> str:
        low = [
            f"{each['method']!r} ({each['coverage']:.0%})"
            for each in self.methods
            if "coverage" in each
            and each["coverage"] + self._reach * each["coverage_se"] < _LOW_COVERAGE
        ]
        if low:
            return f"The 95% intervals cover too seldom for {_joined(low)}."
        if not any("coverage" in each for each in self.methods):
            return (
                "Coverage is not tested: it needs a method with an MSE, and areas with at least 10 "
                "held-out households."
            )
        return ""

    def _likelihood(self) -> str:
        scored = [each for each in self.methods if "likelihood" in each]
        if not scored:
            return ""
        top = max(scored, key=lambda each: each["likelihood"])["method"]
        best = self._record["best"]
        if top == best:
            return f"{top!r} also has the highest likelihood."
        if all(each["method"] != best for each in scored):
            return f"{best!r} gives no likelihood. Of the methods that do, {top!r} has the highest."
        return (
            f"{top!r} has the highest likelihood. That judges single households, so it does not "
            "decide which map is best."
        )


def _excess(score: MethodScore) -> str:
    if score["verdict"] == "best" or "excess" not in score:
        return ""
    return f"{score['excess']:+.1%} ({score['excess_lower']:+.1%} to {score['excess_upper']:+.1%})"


def measure_in_words(row: MeasureScore) -> str:
    name, line = wording_of(row["indicator"]).name, row["line"]
    return f"{name} at {line_in_short(line)}" if line else name


def line_in_short(line: str) -> str:
    try:
        return number(float(line), 6)
    except ValueError:
        return line


def _without_empty_columns(title: str, header: list[str], rows: list[list[str]]) -> Table:
    kept = [place for place in range(len(header)) if any(row[place] for row in rows)]
    return Table(title, [header[p] for p in kept], [[row[p] for p in kept] for row in rows])


def _joined(parts: list[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
