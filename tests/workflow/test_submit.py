"""`submit`: a run that goes on in the background, to be watched, cancelled and collected."""

import contextlib
import inspect
import threading
from concurrent.futures import CancelledError

import pandas as pd
import pytest
from distributed import get_worker

import sae_dist as sae
from sae_dist.workflow import background
from tests.support.countries import make_country
from tests.support.waiting import PATIENCE, tasks_of, until

COUNTRY = make_country((60,) * 6)
JOB = COUNTRY.job(bootstrap=3, draws=4)
REACHED, OPEN = threading.Event(), threading.Event()  # the workers are threads of this process


def held_mean(welfare, weights):
    """An indicator that holds a worker's task until the test lets it go on."""
    with contextlib.suppress(ValueError):  # not on a worker
        get_worker()
        REACHED.set()
        assert OPEN.wait(PATIENCE)
    return float((welfare * weights).sum() / weights.sum())


HELD = JOB | {"indicators": ["fgt0", held_mean]}


@pytest.fixture(autouse=True)
def _gate():
    REACHED.clear()
    OPEN.clear()
    yield
    OPEN.set()


@pytest.fixture(scope="module")
def calm():
    return sae.estimate(**HELD).table


def held_run(**options):
    run = sae.submit(**HELD | options)
    until(lambda: REACHED.is_set() or run.done(), "a task to start")
    assert not run.done(), run
    return run


def test_submit_takes_the_arguments_of_estimate():
    assert inspect.signature(sae.submit).parameters == inspect.signature(sae.estimate).parameters


def test_a_run_is_watched_and_then_collected(client, calm, tmp_path, capsys):
    run = held_run(client=client, out=tmp_path / "out", report=False)
    assert (run.status, run.done()) == ("running", False)
    stage, done, total = run.progress
    assert done < total
    assert f"{stage}: " in repr(run)
    assert f'max="{total}"' in run._repr_html_()
    with pytest.raises(TimeoutError, match=stage):
        run.result(timeout=0)
    assert not (tmp_path / "out/estimates.csv").exists()

    OPEN.set()
    run.watch()
    assert "Finished in" in capsys.readouterr().err
    assert not run.cancel()
    assert run.status == "finished"
    pd.testing.assert_frame_equal(run.result().table, calm, check_exact=True)
    pd.testing.assert_frame_equal(sae.load(tmp_path / "out").table, calm, check_exact=True)


def test_cancel_frees_the_cluster_and_the_folder(client, calm, tmp_path):
    options = {"client": client, "out": tmp_path / "out", "report": False}
    run = held_run(**options)
    assert run.cancel()  # while its task still holds the worker
    assert run.status == "cancelled"
    with pytest.raises(CancelledError, match="was cancelled"):
        run.result()
    until(lambda: not tasks_of(client), "the tasks to be released")
    assert not (tmp_path / "out/estimates.csv").exists()

    OPEN.set()
    again = sae.submit(**HELD | options).result(PATIENCE)
    pd.testing.assert_frame_equal(again.table, calm, check_exact=True)


def test_cancel_closes_a_cluster_of_its_own_without_waiting_for_a_task():
    run = held_run(threads=1)
    client = run._cluster.client
    assert run.cancel()
    assert client.status == "closed"


def test_cancel_stops_the_driver_between_graphs():
    keys = {
        "method": "fay-herriot",
        "fh_scale": "arcsine",
        "indicators": ["fgt0"],
        "formula": "income ~ school",
    }
    run = sae.submit(**make_country().job(bootstrap=100_000, **keys), threads=0)
    until(lambda: run.progress.stage.startswith("Estimating") or run.done(), "the bootstrap")
    assert run.cancel()
    assert run.progress.stage.startswith("Estimating")


def test_cancelling_one_run_leaves_another_on_the_same_cluster(client, calm):
    first, second = held_run(client=client), sae.submit(**HELD, client=client)
    assert first.cancel()
    OPEN.set()
    pd.testing.assert_frame_equal(second.result(PATIENCE).table, calm, check_exact=True)


def test_later_edits_and_changes_of_folder_do_not_reach_the_run(calm, tmp_path, monkeypatch):
    def late(*arguments, real=background.run_to_folder, **options):
        assert OPEN.wait(PATIENCE)
        return real(*arguments, **options)

    monkeypatch.setattr(background, "run_to_folder", late)
    monkeypatch.chdir(tmp_path)
    survey = COUNTRY.survey.copy()
    COUNTRY.census.to_parquet("census.parquet")
    keys = HELD | {"survey": survey, "census": "census.parquet"}
    run = sae.submit(**keys, out="out", report=False)
    survey.loc[:, "income"] = 1.0
    monkeypatch.chdir(tmp_path.parent)
    OPEN.set()
    run.result(PATIENCE)
    pd.testing.assert_frame_equal(sae.load(tmp_path / "out").table, calm, check_exact=True)


def test_a_malformed_job_raises_at_once_and_bad_data_on_collection():
    with pytest.raises(sae.InputError, match="bootstrap"):
        sae.submit(**JOB, bootstrp=2)
    run = sae.submit(**JOB | {"area": "<b>area"})
    with pytest.raises(sae.InputError, match="<b>area"):
        run.result(PATIENCE)
    assert run.status == "failed"
    assert "&lt;b&gt;area" in run._repr_html_()
    assert "<b>" not in run._repr_html_()


def test_a_run_shows_its_warnings_before_it_ends(client):
    survey = COUNTRY.survey.copy()
    survey.loc[0, "school"] = None
    with pytest.warns(sae.InputWarning, match="school"):
        run = held_run(client=client, survey=survey, missing="drop")
    assert any("school" in text for text in run.warnings)
    assert "Warning: " in repr(run)
    run.cancel()
