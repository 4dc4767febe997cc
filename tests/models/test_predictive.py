import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from sae_dist.errors import Notes
from sae_dist.inputs.new_rows import NewRows
from sae_dist.workflow.sources import read_survey
from sae_dist.workflow.steps import start
from tests import oracle
from tests.support.validations import clustered_survey, keys_for


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"subarea": "cluster", "region": "region"},
        {"error_scale": "k"},
        {"method": "ell", "subarea": "cluster"},
    ],
)
def test_the_predictive_law_is_the_joint_normal_given_the_survey(keys):
    rows = clustered_survey(8, 3, 5)
    rows["region"] = rows.index // 30
    of_cluster = np.random.default_rng(0).normal(0, 0.3, 24).repeat(5) + rows["region"] / 2
    rows = rows.assign(income=rows["income"] * np.exp(of_cluster), k=1 + rows["size"] / 4)
    # A whole region and an area of the next, a whole cluster, and single households.
    is_new = (rows["area"] < "a003") | (rows.index // 5 == 13) | (rows.index % 17 == 0)
    job = sae.Job(**keys_for(rows[~is_new], shift=2, **keys))
    estimator = start(job, read_survey(job), Notes(shown=False))
    new = NewRows.of(pa.Table.from_pandas(rows[is_new]), estimator.survey, job)
    found = estimator.predictive_cdf(new, np.array([-3.0, 5, 14, 40]))

    model, is_new = estimator.model, is_new.to_numpy()
    same_region, same_area, same_cluster = (
        np.equal.outer(*[rows.index // n] * 2) for n in (30, 15, 5)
    )
    k = rows["k"] if "error_scale" in keys else np.ones(len(rows))
    joint = model["sigma2_u"] * same_area + model.get("sigma2_b", 0) * same_cluster
    joint = (
        joint + sum(estimator.fitted.fit.variances.regions) * same_region if job.region else joint
    )
    joint = joint + np.diag(model["sigma2_e"] * k**2)
    fitted = oracle.design(rows) @ list(model["beta"].values())
    cross = joint[is_new][:, ~is_new] * (job.method != "ell")
    gain = cross @ np.linalg.inv(joint[~is_new][:, ~is_new])
    mean = fitted[is_new] + gain @ (np.log(rows["income"] + 2) - fitted)[~is_new]
    sd = np.sqrt(np.diag(joint)[is_new] - np.sum(gain * cross, axis=1))
    assert not found[:, 0].any()
    assert_allclose(
        found[:, 1:], stats.norm.cdf(np.log([7, 16, 42]), *np.array([mean, sd])[..., None])
    )
