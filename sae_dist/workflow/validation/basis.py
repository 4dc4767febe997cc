"""The fingerprint that a run and a validation share if they have the same survey and methods."""

import hashlib
import json

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_dist.derived.names import model_columns
from sae_dist.job import Job, describe, runs_of
from sae_dist.job.keys import texts_in
from sae_dist.job.publishing import PublishingKeys
from sae_dist.workflow.sources import Sources

# They say where the files are, what the census is like, or how a result is computed and shown.
_BESIDE_THE_POINT = {
    *("survey", "census", "store", "read", "area_data", "census_area", "census_count"),
    *("census_is_sample", "census_excludes_survey", "unit_id", "levels", "seed", "draws"),
    *("bootstrap", "double_bootstrap", "keep_replicates", *PublishingKeys.model_fields),
}


def basis_of(job: Job, sources: Sources) -> str:
    """Keys at their defaults do not count, so a later release's new keys change nothing."""
    defaults, runs = describe(Job()), runs_of(job)
    keys = {
        label: {
            key: value
            for key, value in describe(run).items()
            if key not in _BESIDE_THE_POINT and value != defaults[key]
        }
        for label, run in runs.items()
    }
    named = model_columns(job) | set(texts_in([[*own.values()] for own in keys.values()]))
    columns = sources.survey_columns(sorted(named))
    frame = pd.DataFrame({name: _comparable(column) for name, column in columns.items()})
    rows = np.sort(pd.util.hash_pandas_object(frame, index=False).to_numpy())
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode() + rows.tobytes()).hexdigest()


def _comparable(column: pa.ChunkedArray) -> pd.Series:
    values = column.to_pandas()
    return values.astype(float if pd.api.types.is_numeric_dtype(values) else "str")
