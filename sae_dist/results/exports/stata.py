"""A Stata file with labels, in the Unicode format of Stata 14 and later."""

from pathlib import Path

import numpy as np

from sae_dist.results.exports.columns import MEANINGS, exported_table
from sae_dist.results.stored.folder import Contents
from sae_dist.results.summary import GRADES, WITHHELD

_UNICODE_FORMAT = 118
_LONGEST_FIXED = 2045  # bytes; longer text is a strL


def write(contents: Contents, path: Path) -> None:
    table, grades = exported_table(contents), dict(enumerate([*GRADES, WITHHELD], 1))
    codes = {grade: code for code, grade in grades.items()}
    table["reliability"] = table["reliability"].map(codes).astype("Int8")
    texts = table.select_dtypes("str").columns
    table[texts] = table[texts].fillna("")
    most_bytes = {name: max(len(text.encode()) for text in table[name].unique()) for name in texts}
    # Stata has no infinity. Its missing value is greater than any number.
    table.replace([np.inf, -np.inf], np.nan).to_stata(
        path,
        write_index=False,
        version=_UNICODE_FORMAT,
        data_label=f"Small area estimates by sae-dist {contents.run['versions']['sae-dist']}",
        variable_labels=MEANINGS,
        value_labels={"reliability": {**grades}},
        convert_strl=[name for name in texts if most_bytes[name] > _LONGEST_FIXED],
    )
