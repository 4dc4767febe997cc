"""The keys of the fuzzy indices."""

from collections.abc import Sequence
from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import field_validator

from sae_dist.errors import InputError, listing
from sae_dist.indicators.definitions import Indicator
from sae_dist.job.keys import NOT_A_SWITCH, Keys, as_list

FUZZY_OPTIONS = ("fuzzy_alpha", "deprivation")


class FuzzyKeys(Keys):
    fuzzy_alpha: Annotated[float | Literal["calibrated"], NOT_A_SWITCH] = 2
    deprivation: dict[str, list[str]] | None = None

    @field_validator("fuzzy_alpha", mode="before")
    @classmethod
    def _check_alpha(cls, value: Any) -> Any:
        if not (value == "calibrated" or (isinstance(value, Real) and 1 <= float(value) <= 10_000)):
            raise ValueError('it is a number from 1 to 10,000, or "calibrated"')
        return value

    @field_validator("deprivation", mode="before")
    @classmethod
    def _as_dimensions(cls, value: Any) -> Any:
        """A table of lists, a list of lists, or one list, which is one dimension."""
        if isinstance(value, str):
            value = [value]
        if isinstance(value, list | tuple):
            lists = [value] if all(isinstance(item, str) for item in value) else value
            value = {f"dimension {number}": own for number, own in enumerate(lists, 1)}
        if isinstance(value, dict):
            value = {name: [own] if isinstance(own, str) else own for name, own in value.items()}
            if not value or not all(value.values()):
                raise ValueError("it needs at least one item in each dimension")
        return value


def item_columns(job: Any) -> list[str]:
    """The items' columns. A leading minus only turns an item's categories round."""
    return [item.removeprefix("-") for own in (job.deprivation or {}).values() for item in own]


def check_fuzzy(run: Any, indicators: Sequence[Indicator], options: Sequence[str]) -> None:
    """`options` are those of the run's method."""
    fuzzy = [indicator.name for indicator in indicators if indicator.is_fuzzy]
    scored = [indicator.name for indicator in indicators if indicator.ranks_score]
    for names, option in ((fuzzy, "fuzzy_alpha"), (scored, "deprivation")):
        if names and option not in options:
            raise InputError(
                f"Method {run.method!r} cannot estimate {listing(names)}. Use 'census-eb', 'eb', "
                "'fast-eb' or 'direct', or give this method its own `indicators` in its table."
            )
    if scored and not run.deprivation:
        raise InputError(f"{listing(scored)} needs `deprivation`, the survey's items by dimension.")
    if len(set(columns := item_columns(run))) < len(columns):
        raise InputError("`deprivation` has an item more than once. Name each once.")
    if fuzzy and run.fuzzy_alpha == "calibrated" and len(as_list(run.poverty_line)) != 1:
        raise InputError(
            'fuzzy_alpha = "calibrated" matches the head count at one poverty line, so the job '
            "must give exactly one `poverty_line`."
        )


def check_fuzzy_keys_are_used(job: Any, indicators: Sequence[Indicator]) -> None:
    """`indicators` are those of all the job's methods."""
    if job.fuzzy_alpha != 2 and not any(indicator.is_fuzzy for indicator in indicators):
        raise InputError("`fuzzy_alpha` is set, but `indicators` has no fuzzy index. Add one.")
    if job.deprivation and not any(indicator.ranks_score for indicator in indicators):
        raise InputError(
            "`deprivation` is set, but no indicator uses it. Add 'fuzzy_supplementary' to "
            "`indicators`, or remove the key."
        )
