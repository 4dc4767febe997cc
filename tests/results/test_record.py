"""The typed record names the keys that `run.json` has."""

import pytest

import sae_dist as sae
from sae_dist.results.stored.record import MethodRecord, RunRecord
from tests.support.countries import make_country
from tests.support.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")


def fits(record, kind):
    return type(record) is dict and kind.__required_keys__ <= set(record) <= {*kind.__annotations__}


@pytest.mark.parametrize("folder", [None, "v1/output", "mapped-v1/output"])
def test_a_run_has_the_required_keys_and_no_unknown_one(folder):
    methods = ["census-eb", "hb", "direct", "percentile-adjusted"]
    job = make_country().job(method=methods, bootstrap=3, draws=3)
    run = (sae.load(FIXTURES / folder) if folder else sae.estimate(**job)).run
    assert fits(run, RunRecord)
    assert all(fits(method, MethodRecord) for method in run["methods"].values())
