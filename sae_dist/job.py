"""The one description of a run: the keys of a job file and the arguments of `estimate`."""

import math
import os
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import pydantic
from pydantic import Field, StrictBool, field_validator, model_validator

from sae_dist.errors import InputError, listing, suggest
from sae_dist.indicators.definitions import Indicator, parse_indicator
from sae_dist.indicators.lines import share_of_median

NATIONAL = "national"
_METHODS = ("census-eb", "eb")
_PATH_KEYS = ("survey", "census", "store")
# A method's table may override these; the others describe the data, which all methods share.
_METHOD_KEYS = (
    "formula",
    "transform",
    "shift",
    "bottom_code",
    "fit",
    "indicators",
    "poverty_line",
    "levels",
    "unit_id",
    "draws",
    "bootstrap",
    "seed",
    "plain_monte_carlo",
)

_Count = Annotated[int, Field(ge=0)]


class Job(pydantic.BaseModel):
    """Everything that defines a run. The manual's job reference describes each key.

    A job is immutable. Whatever is wrong with it raises `InputError` when it is made.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    survey: Any = None
    census: Any = None
    store: str | None = None
    formula: str | None = None
    area: str | list[str] | None = None
    census_area: str | list[str] | None = None
    method: str | dict[str, Any] | list[str | dict[str, Any]] = "census-eb"
    indicators: list[str | Callable[..., Any]] | None = None
    poverty_line: Any = None
    household_size: str | None = None
    survey_weight: str | None = None
    levels: list[str] = []
    transform: Literal["log", "none"] = "log"
    shift: float = 0
    bottom_code: float | str | None = None
    fit: Literal["reml", "ml"] = "reml"
    unit_id: str | None = None
    census_excludes_survey: StrictBool = False
    census_count: str | None = None
    missing: Literal["error", "drop"] = "error"
    draws: Annotated[int, Field(ge=1, le=100_000)] = 200
    bootstrap: Annotated[_Count, Field(le=100_000)] = 200
    seed: _Count = 0
    plain_monte_carlo: StrictBool = False
    keep_replicates: StrictBool = True

    def __init__(self, /, **keys: Any) -> None:
        for key in keys:
            if key not in Job.model_fields:
                raise InputError(f"Unknown job key {key!r}. {suggest(key, Job.model_fields)}")
        try:
            super().__init__(**keys)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error, keys)) from None

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], /, **overrides: Any) -> Self:
        """Read a job file, whose paths are relative to it. Keywords replace the file's keys."""
        try:
            keys = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise InputError(f"The job file {path} is not UTF-8 text. Save it as UTF-8.") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"The job file {path} is not valid TOML: {error}.") from None
        for key in set(_PATH_KEYS) & set(keys):
            keys[key] = _anchor(keys[key], Path(path).parent)
        return cls(**keys | overrides)

    @field_validator(*_PATH_KEYS, mode="before")
    @classmethod
    def _paths_as_text(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [cls._paths_as_text(item) for item in value]
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("indicators", "levels", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) or callable(value) else value

    @field_validator("shift", "bottom_code", "draws", "bootstrap", "seed", mode="before")
    @classmethod
    def _no_switches(cls, value: Any) -> Any:
        if isinstance(value, bool):  # bootstrap = true would otherwise be one replicate
            raise ValueError("it takes a number")
        return value

    @field_validator("household_size", "survey_weight", mode="before")
    @classmethod
    def _one_means_no_column(cls, value: Any) -> Any:
        return None if type(value) in (int, float) and value == 1 else value

    @field_validator("poverty_line")
    @classmethod
    def _check_lines(cls, value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, list | tuple):
            lines = [cls._check_lines(line) for line in value if line is not None]
            if any(isinstance(line, list) for line in lines):
                raise ValueError("a list of lines cannot hold another list")
            return lines
        is_amount = type(value) in (int, float) and 0 < value < math.inf
        is_text = isinstance(value, str) and ("%" not in value or share_of_median(value))
        if not (value is None or is_amount or is_text):
            raise ValueError('a line is a number above 0, a share like "60% median", or a column')
        return value

    @field_validator("bottom_code")
    @classmethod
    def _check_bottom_code(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, str) and not share_of_median(value):
            raise ValueError('it is a number, or a share like "15% median"')
        return value

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        for key in ("survey", "census", "store", "area", "indicators", "method"):
            if isinstance(value := getattr(self, key), str | list) and not value:
                raise InputError(f"`{key}` cannot be empty.")
        if self.area and len(census_area_columns(self)) != len(as_list(self.area)):
            raise InputError("`census_area` must name as many columns as `area` does.")
        _refuse_repeats("area", as_list(self.area))
        _refuse_repeats("levels", self.levels)
        _refuse_repeats("poverty_line", as_list(self.poverty_line))
        _refuse_repeats("indicators", (indicator.name for indicator in indicators_of(self)))
        _check_links(self)
        if not isinstance(self.method, str):
            runs_of(self)
        elif self.method not in _METHODS:
            raise InputError(f"Unknown method {self.method!r}. {suggest(self.method, _METHODS)}")
        return self

    def __repr_args__(self) -> list[tuple[str, Any]]:
        # Through `describe`, so that printing a job never prints a DataFrame's rows.
        return [item for item in describe(self).items() if item[0] in self.model_fields_set]


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def with_keys(job: Job, **keys: Any) -> Job:
    return Job(**{key: getattr(job, key) for key in job.model_fields_set} | keys)


def require(job: Job, *keys: str) -> None:
    absent = [key for key in keys if getattr(job, key) is None]
    if absent:
        raise InputError(f"The job must also give {listing(absent)}.")


def census_area_columns(job: Job) -> list[str]:
    return as_list(job.census_area or job.area)


def levels_of(job: Job) -> dict[str, list[str]]:
    """Each level's columns, by the level's name. The areas come first."""
    area = as_list(job.area)
    further = {name: [] if name == NATIONAL else name.split(":") for name in job.levels}
    return {":".join(area): area} | {name: cols for name, cols in further.items() if cols != area}


def indicators_of(job: Job) -> list[Indicator]:
    has_line = bool(as_list(job.poverty_line))
    default = ["mean", "fgt0", "fgt1", "fgt2"] if has_line else ["mean"]
    indicators = [parse_indicator(entry) for entry in job.indicators or default]
    stranded = [indicator.name for indicator in indicators if indicator.uses_line]
    if stranded and not has_line:
        raise InputError(f"The job asks for {listing(stranded)} but gives no `poverty_line`.")
    return indicators


def runs_of(job: Job) -> dict[str, Job]:
    """A job for each entry of `method`, with that entry's keys applied, by its label."""
    runs: list[tuple[str, Job]] = []
    for entry in as_list(job.method):
        keys = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name = keys.pop("name", None)
        label = keys.pop("label", name)
        if not isinstance(name, str):
            raise InputError('A table in `method` needs a name, such as name = "census-eb".')
        if not isinstance(label, str) or not re.fullmatch(r"\w[\w .,+=()-]*", label):
            raise InputError(
                f"The method label {label!r} also names a file: use letters, digits, spaces "
                "and . , + = ( ) - _ only."
            )
        for key in keys.keys() - set(_METHOD_KEYS):
            raise InputError(f"A method's table cannot set {key!r}. {suggest(key, _METHOD_KEYS)}")
        runs.append((label, with_keys(job, method=name, **keys)))
    _refuse_repeats("method", (label.casefold() for label, _ in runs), "Give each its own `label`.")
    return dict(runs)


def check_runnable(job: Job) -> None:
    """What `estimate` needs beyond a well-formed job."""
    runs = runs_of(job).values()
    for run in runs:
        require(run, "survey", "census", "formula", "area")
        if run.method == "eb" and not (
            run.unit_id or run.census_excludes_survey or run.census_count
        ):
            raise InputError(
                "Method 'eb' must know which census rows were surveyed. Give `unit_id`, or set "
                "`census_excludes_survey` if the census holds only the others, or use 'census-eb'."
            )
    if job.census_excludes_survey and all(run.method != "eb" for run in runs):
        raise InputError(
            "`census_excludes_survey` is an option of method 'eb', which this job does not run. "
            'Set method = "eb", or remove the key.'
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
        return re.sub(r"(?<=://)[^/@]*@|(?<=\?)[^/?]*=.*", "", value) if "://" in value else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, int | float):
        return value
    if type(value).__name__ == "Census":
        return _plain(value.path)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def _anchor(path: Any, folder: Path) -> Any:
    if isinstance(path, list):
        return [_anchor(item, folder) for item in path]
    if not isinstance(path, str) or "://" in path:
        return path
    return str(folder.absolute() / os.path.expanduser(path))


def _check_links(job: Job) -> None:
    if job.unit_id and job.census_excludes_survey:
        raise InputError(
            "`unit_id` finds the survey's rows in the census, and `census_excludes_survey` says "
            "that they are not there. Keep the one that is true."
        )
    if job.unit_id and job.census_count:
        raise InputError(
            "`unit_id` links single rows, and `census_count` says that rows are cells. Remove "
            "`unit_id`: 'eb' matches the survey to cells by their values."
        )


def _refuse_repeats(key: str, names: Iterable[Any], remedy: str = "Name each once.") -> None:
    repeated = [name for name, count in Counter(map(str, names)).items() if count > 1]
    if repeated:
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
