"""The run's job as a job file."""

import json
import re
from typing import Any

from sae_dist.job import Job
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.record import method_tables

_FIRST = ("survey", "census", "formula", "area", "method", "indicators", "poverty_line", "levels")
_ALWAYS = ("method", "seed")
_FROM_PYTHON = "  # given in Python: what is in <...> cannot be written here"


def job_as_toml(contents: Contents) -> tuple[str, str]:
    """The keys that the job set, and those that it left at their defaults."""
    job = contents.run["job"]
    defaults = {key: field.default for key, field in Job.model_fields.items()}
    defaults |= {"census_area": job["area"], "household_size": 1, "survey_weight": 1}
    chosen, others = [], []
    for key in dict.fromkeys([*_FIRST, *job]):
        if job[key] is None or (key == "indicators" and _methods_chose_indicators(contents)):
            continue
        line = f"{key} = {toml_value(job[key])}"
        if key in _ALWAYS or job[key] != defaults.get(key):
            chosen.append(line + _FROM_PYTHON * bool(re.search(r'"<\w+>"', line)))
        else:
            others.append(line)
    return "\n".join(chosen), "\n".join(others)


def _methods_chose_indicators(contents: Contents) -> bool:
    """Whether the job named none, and a method with a line of its own had other defaults."""
    job, table = contents.run["job"], contents.table
    return any(
        set(table["indicator"][table["method"] == label].unique()) != set(job["indicators"])
        for label, own in method_tables(job).items()
        if "poverty_line" in own and "indicators" not in own
    )


def toml_value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        pairs = (f"{_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    # JSON's strings, numbers and booleans are TOML's, but for this one character.
    text = json.dumps("<None>" if value is None else value, ensure_ascii=False)
    return text.replace("\x7f", r"\u007f")


def _key(key: Any) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z0-9_-]+", str(key)) else toml_value(str(key))
