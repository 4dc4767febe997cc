"""The estimates as they are published: how reliable each is, and how many people are poor."""

import numpy as np
import pandas as pd

from sae_dist.job.publishing import CV_THRESHOLDS
from sae_dist.models.sampling.intervals import student
from sae_dist.results.choice import is_head_count
from sae_dist.results.stored.domains import people_by_row
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.freedom import ENOUGH_FREEDOM, freedom_of
from sae_dist.results.undercount import count_notes
from sae_dist.results.withholding import rows_in, withheld

GRADES = ("reliable", "use with caution", "unreliable")
WITHHELD = "withheld"


def cv_thresholds(contents: Contents) -> tuple[float, float]:
    caution, unreliable = contents.run["job"].get("cv_thresholds", CV_THRESHOLDS)
    return caution, unreliable


def summary(contents: Contents) -> pd.DataFrame:
    """The table's rows and columns, then `reliability`, `people` and the number of poor.

    Where dropped rows leave people out of those counts, a last column says so.
    """
    table, people = contents.table, people_by_row(contents)
    head_counts = [name for name in table["indicator"].unique() if is_head_count(name)]
    counted = np.where(table["indicator"].isin(head_counts), people, np.nan)
    graded = table.assign(
        reliability=_reliability(contents),
        people=people,
        poor=table["estimate"] * counted,
        poor_lower=table["lower"] * counted,
        poor_upper=table["upper"] * counted,
    )
    if (notes := count_notes(contents)) is None or np.isnan(people).all():
        return graded
    return graded.assign(count_note=notes.mask(np.isnan(people)))


def _reliability(contents: Contents) -> pd.Series:
    table = contents.table
    # An estimate of 0 has no CV, and any error at all is larger than it.
    cv = np.where((table["estimate"] == 0) & (table["mse"] > 0), np.inf, table["cv"])
    freedom = freedom_of(contents, table)
    if (by_design := ~np.isnan(freedom)).any():
        cv[by_design] *= student(freedom[by_design]) / student(np.inf)
    grade = np.maximum(np.searchsorted(cv_thresholds(contents), cv), freedom < ENOUGH_FREEDOM)
    grade[np.isnan(cv)] = -1
    grade[rows_in(table, withheld(contents))] = len(GRADES)
    words = pd.array([*GRADES, WITHHELD], dtype="str")
    return pd.Series(words.take(grade, allow_fill=True), index=table.index)
