"""A table of households whose welfare is known, read and checked before any long work."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from sae_dist import InputError

FORMULAS = "formulas.json"
CLUSTER = "study_cluster"
LINE_SHARES = (0.1, 0.3)
_RUN = 10  # the rows that stand for a cluster where the table has none


@dataclass(frozen=True)
class Columns:
    area: str = "area"
    household_size: str | None = None
    region: str | None = None
    cluster: str | None = None


@dataclass(frozen=True, eq=False)
class Population:
    name: str
    rows: pd.DataFrame  # areas and regions as text, and with the column `CLUSTER`
    formula: str
    columns: Columns

    @property
    def welfare(self) -> str:
        return _left_side(self.formula)

    def people(self, rows: pd.DataFrame) -> np.ndarray:
        size = self.columns.household_size
        return rows[size].to_numpy(float) if size else np.ones(len(rows))

    @cached_property
    def lines(self) -> list[float]:
        """The extreme line and the upper one, as percentiles of all its people."""
        welfare, people = self.rows[self.welfare].to_numpy(float), self.people(self.rows)
        return np.quantile(welfare, LINE_SHARES, weights=people, method="inverted_cdf").tolist()

    @cached_property
    def digest(self) -> str:
        names = repr((self.formula, self.columns, list(self.rows))).encode()
        values = pd.util.hash_pandas_object(self.rows, index=False).to_numpy().tobytes()
        return hashlib.sha256(names + values).hexdigest()


def read_folder(folder: Path, names: tuple[str, ...] = ()) -> list[Population]:
    """Every Parquet file that has a formula, or only those of `names`."""
    formulas = _read_formulas(folder / FORMULAS)
    found = [name for name in formulas if (folder / f"{name}.parquet").is_file()]
    if not found:
        raise InputError(f"{folder} has no Parquet file whose name is in {FORMULAS}.")
    if unknown := [name for name in names if name not in found]:
        raise InputError(f"{folder} has no population {unknown[0]!r}. It has {', '.join(found)}.")
    populations = []
    for name in dict.fromkeys(names or found):
        rows = _read_rows(folder / f"{name}.parquet", [])
        region, cluster = (column if column in rows else None for column in ("region", "cluster"))
        columns = Columns("area", "hhsize", region, cluster)
        populations.append(prepare(name, rows, formulas[name], columns))
    return populations


def read_table(path: Path, formula: str, columns: Columns) -> Population:
    labels = [name for name in (columns.area, columns.region, columns.cluster) if name]
    return prepare(path.stem, _read_rows(path, labels), formula, columns)


def prepare(name: str, rows: pd.DataFrame, formula: str, columns: Columns) -> Population:
    try:
        _check_columns(rows, formula, columns)
        labels = {column: str for column in (columns.area, columns.region) if column}
        rows = rows.reset_index(drop=True).astype(labels)
        _check_nesting(rows, columns)
        rows = rows.assign(**{CLUSTER: _clusters(rows, columns)})
        population = Population(name, rows, formula, columns)
        if not 0 < population.lines[0] < population.lines[1]:
            raise InputError(
                "The poverty lines are the 10th and 30th percentiles of welfare, {:g} and {:g}. "
                "They must differ, and be above 0.".format(*population.lines)
            )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return population


def _read_formulas(path: Path) -> dict[str, str]:
    advice = 'It must give each Parquet file\'s formula, as {"chile": "welfare ~ rooms + urban"}.'
    try:
        formulas = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. {advice}") from None
    if not isinstance(formulas, dict) or not all(isinstance(f, str) for f in formulas.values()):
        raise InputError(f"{path} is not a table of formulas. {advice}")
    return formulas


def _read_rows(path: Path, labels: list[str]) -> pd.DataFrame:
    readers = {
        ".parquet": pd.read_parquet,
        ".csv": lambda file: pd.read_csv(file, dtype=dict.fromkeys(labels, str), low_memory=False),
        ".dta": pd.read_stata,
    }
    if path.suffix.lower() not in readers:
        raise InputError(f"{path} must be a file of one of the kinds {', '.join(readers)}.")
    try:
        return readers[path.suffix.lower()](path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None


def _left_side(formula: str) -> str:
    return formula.partition("~")[0].strip().strip("`")


def _check_columns(rows: pd.DataFrame, formula: str, columns: Columns) -> None:
    if "~" not in formula:
        raise InputError(f"The formula {formula!r} must be like 'welfare ~ rooms + urban'.")
    if rows.empty:
        raise InputError("The table has no rows.")
    welfare, size = _left_side(formula), columns.household_size
    roles = {
        "the formula's left side": welfare,
        "the area": columns.area,
        "the household size": size,
        "the region": columns.region,
        "the cluster": columns.cluster,
    }
    for role, name in roles.items():
        if name is None:
            continue
        if name not in rows:
            known = ", ".join(map(str, rows))
            raise InputError(f"There is no column {name!r} for {role}. The table has {known}.")
        if empty := rows[name].isna().sum():
            raise InputError(f"{name!r} is empty in {empty:,} of the rows. Fill or remove them.")
    for name in filter(None, (welfare, size)):
        if not pd.api.types.is_numeric_dtype(rows[name]) or not np.isfinite(rows[name]).all():
            raise InputError(f"{name!r} must hold finite numbers.")
    if size and (bad := (rows[size] <= 0).sum()):
        raise InputError(f"{size!r} is 0 or less in {bad:,} of the rows. Correct or remove them.")


def _check_nesting(rows: pd.DataFrame, columns: Columns) -> None:
    if columns.region:
        regions = rows.groupby(columns.area)[columns.region].nunique()
        if split := list(regions.index[regions > 1]):
            raise InputError(
                f"{len(split):,} of the areas, such as {split[0]!r}, lie in more than one "
                f"{columns.region!r}. Give each area a code of its own."
            )


def _clusters(rows: pd.DataFrame, columns: Columns) -> pd.Series:
    """Codes are read within areas, since many surveys number each area's clusters from 1."""
    area = rows[columns.area]
    within = rows[columns.cluster] if columns.cluster else area.groupby(area).cumcount() // _RUN
    return area.groupby([area, within], observed=True, sort=False).ngroup()
