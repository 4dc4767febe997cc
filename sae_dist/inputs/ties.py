"""Order the survey's rows that the model cannot tell apart, but a bootstrap can."""

from collections.abc import Iterable
from dataclasses import replace

from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, as_list, levels_of


def census_columns(job: Job) -> list[str]:
    """Those of levels and of regional lines."""
    lines = [line for line in as_list(job.poverty_line) if isinstance(line, str)]
    return [name for columns in levels_of(job).values() for name in columns] + lines


def sorted_by(file: TableFile, columns: Iterable[str | None]) -> TableFile:
    """`prepare_survey` leaves rows of equal values in this order. Absent columns are skipped."""
    present = file.table.column_names
    order = [(name, "ascending") for name in dict.fromkeys(columns) if name in present]
    return replace(file, table=file.table.sort_by(order)) if order else file
