"""`domains.parquet`: each domain's people, whether it is withheld, and how the areas nest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.inputs.domains import Domains
from sae_dist.results.stored.folder import DOMAINS, Contents
from sae_dist.support.arrays import Array

_KEYS = ["method", "level", "domain"]
_WITHIN = "within:"


def domains_file(domains: Mapping[str, Domains], withheld: Mapping[str, set[str]]) -> bytes:
    """A row for each method and domain. `domains` are by the methods' labels."""
    tables = []
    for label, own in domains.items():
        levels, names = own.levels, own.names
        hidden = [name in withheld[at] for at, name in zip(levels, names, strict=True)]
        # The people of a tiny domain would tell the size of a household.
        people = np.where(hidden, np.nan, np.nan if own.people is None else own.people)
        columns: dict[str, Any] = {
            "method": [label] * len(names),
            "level": levels,
            "domain": names,
            "people": pa.array(people, from_pandas=True),
            "withheld": hidden,
        }
        if own.enclosing is not None:
            places = np.full((len(names), len(own.labels)), -1)
            places[: len(own.enclosing)] = own.enclosing
            for level, place in zip(list(own.labels)[1:], places.T[1:], strict=True):
                columns[_WITHIN + level] = pa.array(names).take(pa.array(place, mask=place < 0))
        tables.append(pa.table(columns))
    file = pa.BufferOutputStream()
    parquet.write_table(pa.concat_tables(tables, promote_options="default"), file)
    return file.getvalue().to_pybytes()


def stored_domains(contents: Contents) -> pd.DataFrame | None:
    """None for a folder that was written without the file."""
    if DOMAINS not in contents.attachments:
        return None
    return parquet.ParquetFile(pa.BufferReader(contents.attachments[DOMAINS])).read().to_pandas()


def people_by_row(contents: Contents) -> Array:
    """For each row of the table, the people that its estimate stands for, or NaN."""
    table, stored = contents.table, stored_domains(contents)
    if stored is not None:
        return table[_KEYS].merge(stored, "left", on=_KEYS)["people"].to_numpy(float)
    # Whether a domain had a row of the survey in each of its areas was not recorded.
    traits = {label: contents.method(label).traits for label in contents.run["methods"]}
    reweighted = [m for m, own in traits.items() if own.rests_on_survey_rows and not own.is_direct]
    is_partial = table["method"].isin(reweighted) & (table["level"] != contents.area_level)
    counts_people = (contents.run["job"]["household_size"] == 1) & ~is_partial
    return np.where(counts_people, table["n_census"].to_numpy(float, na_value=np.nan), np.nan)


def enclosing(contents: Contents, level: str) -> dict[str, str]:
    """For each area that lies wholly in one domain of `level`, the name of that domain."""
    table, areas = contents.table, contents.area_level
    names = table.loc[table["level"] == areas, "domain"].unique().tolist()
    if level == areas:
        return dict(zip(names, names, strict=True))
    stored = stored_domains(contents)
    if stored is not None and _WITHIN + level in stored:
        known = stored.dropna(subset=_WITHIN + level)
        return dict(zip(known["domain"].tolist(), known[_WITHIN + level].tolist(), strict=True))
    levels = contents.run["levels"]
    own, wanted = levels[areas], levels[level]["columns"]
    if not set(wanted) <= set(own["columns"]):
        return {}
    picked = [own["columns"].index(column) for column in wanted]
    labels = (split_name(name, own["columns"], own["ambiguous"]) for name in names)
    above = (":".join(label[place] for place in picked) or level for label in labels)
    return dict(zip(names, above, strict=True))


def split_name(name: str, columns: list[str], ambiguous: Mapping[str, list[str]]) -> list[str]:
    """Undo the joining of crossed labels. `ambiguous` has those that hold a colon themselves."""
    return ambiguous.get(name) or name.split(":", len(columns) - 1)
