"""The one description of a run: the keys of a job file and the arguments of `estimate`."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Self, get_args

import pydantic
from pydantic import model_validator

from sae_dist.errors import InputError, listing, suggest
from sae_dist.indicators.definitions import Indicator, parse_indicator
from sae_dist.indicators.lines import share_of_median
from sae_dist.job import covariates, data, fuzzy, limits, model, publishing, reading
from sae_dist.job.file import anchor, check_backslashes, read_keys
from sae_dist.job.keys import PATH, SHARED, as_list, unquoted
from sae_dist.job.methods import area_level, hb_and_ell, prediction, robust
from sae_dist.job.methods.declaration import Method
from sae_dist.support.console import printable
from sae_dist.support.urls import public_url

NATIONAL = "national"
METHODS = prediction.METHODS | hb_and_ell.METHODS | area_level.METHODS | robust.METHODS


class Job(
    publishing.PublishingKeys,
    covariates.CovariateKeys,
    robust.RobustKeys,
    area_level.AreaLevelKeys,
    hb_and_ell.HbAndEllKeys,
    fuzzy.FuzzyKeys,
    prediction.PredictionKeys,
    model.ModelKeys,
    reading.ReadingKeys,
    data.DataKeys,
):
    """Everything that defines a run. The manual's job reference describes each key.

    A job is immutable. Whatever is wrong with it raises `InputError` when it is made.
    """

    def __init__(self, /, **keys: Any) -> None:
        for key in keys:
            if key not in Job.model_fields:
                raise InputError(f"Unknown job key {key!r}. {suggest(key, Job.model_fields)}")
            limits.check_value(key, keys[key])
        for key in PATH_KEYS & keys.keys():
            keys[key] = _as_text(keys[key])
            check_backslashes(key, keys[key])
        try:
            super().__init__(**keys)
        except pydantic.ValidationError as error:
            # Only where text is refused, since a column may be named "2020".
            key = str(next(iter(error.errors()[0]["loc"]), ""))
            if key in PATH_KEYS or (value := unquoted(keys.get(key))) is None:
                raise InputError(_explain(error, keys)) from None
            Job.__init__(self, **keys | {key: value})

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], /, **overrides: Any) -> Self:
        """Read a job file, whose paths are relative to it. Keywords replace the file's keys."""
        place = os.path.expanduser(path)
        keys = read_keys(place)
        for key, value in keys.items():
            limits.check_value(key, value)
        for table in [keys, *as_list(keys.get("method"))]:
            for key in PATH_KEYS & table.keys() if isinstance(table, dict) else ():
                table[key] = anchor(table[key], place)
        return cls(**keys | overrides)

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        self._refuse_empty("survey", "census", "store", "area", "indicators", "method")
        if self.area and len(census_area_columns(self)) != len(as_list(self.area)):
            raise InputError("`census_area` must name as many columns as `area` does.")
        limits.check_keys(self, count_measures(self))
        _refuse_repeats("area", as_list(self.area))
        _refuse_repeats("levels", self.levels)
        _refuse_repeats("poverty_line", as_list(self.poverty_line))
        _refuse_repeats("indicators", (indicator.name for indicator in indicators_of(self)))
        if self.unit_id and self.census_excludes_survey:
            raise InputError(
                "`unit_id` finds the survey's rows in the census, and `census_excludes_survey` "
                "says that they are not there. Keep the one that is true."
            )
        if self.unit_id and self.census_count:
            raise InputError(
                "`unit_id` links single rows, and `census_count` says that rows are cells. Remove "
                "`unit_id`: 'eb' matches the survey to cells by their values."
            )
        _refuse_unused_options(self)
        if not isinstance(self.method, str):
            runs_of(self)
        return self

    def __str__(self) -> str:
        return printable(super().__str__())

    def __repr_args__(self) -> list[tuple[str, Any]]:
        # Through `describe`, so that printing a job never prints a DataFrame's rows.
        return [item for item in describe(self).items() if item[0] in self.model_fields_set]


PATH_KEYS = {key for key, field in Job.model_fields.items() if PATH in field.metadata}
_TABLE_KEYS = [key for key, field in Job.model_fields.items() if SHARED not in field.metadata]
# A key that no method lists is read by them all.
_OPTIONS = {key for method in METHODS.values() for key in method.options}
_OPTIONS.remove("census_excludes_survey")


def method_of(run: Job) -> Method:
    """`run` is one method's job."""
    return METHODS[str(run.method)]


def with_keys(job: Job, **keys: Any) -> Job:
    return Job(**{key: getattr(job, key) for key in job.model_fields_set} | keys)


def require(job: Job, *keys: str) -> None:
    if absent := [key for key in keys if getattr(job, key) is None]:
        raise InputError(f"The job must also give {listing(absent)}.")


def census_area_columns(job: Job) -> list[str]:
    return as_list(job.census_area or job.area)


def regional_lines(job: Job) -> list[str]:
    """The poverty lines that are columns."""
    lines = as_list(job.poverty_line)
    return [line for line in lines if isinstance(line, str) and not share_of_median(line)]


def columns_of(level: str) -> list[str]:
    return [] if level == NATIONAL else level.split(":")


def levels_of(job: Job) -> dict[str, list[str]]:
    """Each level's columns, by the level's name. The areas come first."""
    area = as_list(job.area)
    further = {name: columns_of(name) for name in job.levels}
    return {":".join(area): area} | {name: cols for name, cols in further.items() if cols != area}


def indicators_of(job: Job) -> list[Indicator]:
    has_line = bool(as_list(job.poverty_line))
    default = ["mean", "fgt0", "fgt1", "fgt2"] if has_line else ["mean"]
    indicators = [parse_indicator(entry) for entry in job.indicators or default]
    stranded = [indicator.name for indicator in indicators if indicator.uses_line]
    if stranded and not has_line:
        raise InputError(f"The job asks for {listing(stranded)} but gives no `poverty_line`.")
    return indicators


def count_measures(job: Job) -> int:
    lines = len(as_list(job.poverty_line))
    return sum(lines if indicator.uses_line else 1 for indicator in indicators_of(job))


def check_size(run: Job, domains: int, survey_rows: int) -> None:
    """The limits that depend on the data. `run` is one method's job."""
    replicates = run.bootstrap if "bootstrap" in method_of(run).options else 0
    limits.check_output(domains, count_measures(run), replicates * run.keep_replicates)
    what = "The survey's rows times `bootstrap` is {}"
    limits.refuse_above(limits.SURVEY_VALUES, survey_rows * replicates, what, "Lower `bootstrap`.")


def runs_of(job: Job) -> dict[str, Job]:
    """A job for each entry of `method`, by its label, with only the options that it uses."""
    runs: list[tuple[str, Job]] = []
    for name, label, own in _entries(job):
        unused = _OPTIONS - set(METHODS[name].options)
        keys = {key: getattr(job, key) for key in job.model_fields_set - unused}
        runs.append((label, Job(**keys | own | {"method": name})))
    _refuse_repeats("method", (label.casefold() for label, _ in runs), "Give each its own `label`.")
    return dict(runs)


def check_runnable(job: Job) -> None:
    """What `estimate` needs beyond a well-formed job."""
    runs = runs_of(job).values()
    for run in runs:
        method = method_of(run)
        require(run, *method.requires)
        fuzzy.check_fuzzy(run, indicators_of(run), method.options)
        method.check(run)
    fuzzy.check_fuzzy_keys_are_used(job, [each for run in runs for each in indicators_of(run)])
    # Every method adds the survey to such a census, but one of them must gain by it.
    users = [name for name, each in METHODS.items() if "census_excludes_survey" in each.options]
    if job.census_excludes_survey and not any(run.method in users for run in runs):
        raise InputError(
            f"`census_excludes_survey` is an option of {listing(users, 20)}, and this job runs "
            "none of them. Choose one, or remove the key."
        )


def _entries(job: Job) -> list[tuple[str, str, dict[str, Any]]]:
    """The name, label and own keys of each entry of `method`."""
    entries = []
    for entry in as_list(job.method):
        keys = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name = keys.pop("name", None)
        label = keys.pop("label", name)
        if not isinstance(name, str):
            raise InputError('A table in `method` needs a name, such as name = "census-eb".')
        if name not in METHODS:
            raise InputError(f"Unknown method {name!r}. {suggest(name, METHODS)}")
        if not isinstance(label, str) or not re.fullmatch(r"\w[\w .,+=()-]*", label):
            raise InputError(
                f"The method label {label!r} also names a file: use letters, digits, spaces "
                "and . , + = ( ) - _ only."
            )
        for key in keys.keys() - set(_TABLE_KEYS):
            raise InputError(f"A method's table cannot set {key!r}. {suggest(key, _TABLE_KEYS)}")
        entries.append((name, label, keys))
    return entries


def _refuse_unused_options(job: Job) -> None:
    used = {key for name, _, _ in _entries(job) for key in METHODS[name].options}
    for key in sorted(job.model_fields_set & _OPTIONS - used):
        value, default = getattr(job, key), Job.model_fields[key].default
        is_default = value is None if default is None else value == default
        # "No bootstrap" is what a method without one does anyway.
        if not (is_default or (key == "bootstrap" and value == 0)):
            users = [name for name, method in METHODS.items() if key in method.options]
            raise InputError(
                f"`{key}` is an option of {listing(users, 20)}, and "
                f"{listing(name for name, _, _ in _entries(job))} would ignore it. Remove it, or "
                "choose a method that uses it."
            )


def describe(job: Job) -> dict[str, Any]:
    """Every key as plain JSON, defaults filled in. Tables and functions appear by name only."""
    keys = {key: _plain(getattr(job, key)) for key in Job.model_fields}
    return keys | {
        "census_area": job.census_area or job.area,
        "indicators": [indicator.name for indicator in indicators_of(job)],
        "household_size": job.household_size or 1,
        "survey_weight": job.survey_weight or 1,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return public_url(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, int | float):
        return value
    if type(value).__name__ == "Census":
        return _plain(value.path)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def _as_text(path: Any) -> Any:
    if isinstance(path, list | tuple):
        return list(map(_as_text, path))
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def _refuse_repeats(key: str, names: Iterable[Any], remedy: str = "Name each once.") -> None:
    if repeated := [name for name, count in Counter(map(str, names)).items() if count > 1]:
        raise InputError(f"`{key}` has {listing(repeated)} more than once. {remedy}")


def _explain(error: pydantic.ValidationError, keys: Mapping[str, Any]) -> str:
    problem = error.errors()[0]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    key = str(problem["loc"][0])
    if problem["type"] == "literal_error":
        choices = get_args(Job.model_fields[key].annotation)
        return f"Unknown `{key}` {_plain(keys[key])!r}. {suggest(str(keys[key]), choices)}"
    reason = str(cause or problem["msg"])
    return f"`{key}` cannot be {_plain(keys[key])!r}: {reason[0].lower()}{reason[1:]}."
