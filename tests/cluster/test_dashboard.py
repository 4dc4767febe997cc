"""What Dask shows of a run: the dashboard, its tasks' names and the performance report."""

import re

import psutil
import pytest

import sae_dist as sae
from sae_dist.cluster import Cluster
from tests.support.clusters import DIRECT
from tests.support.countries import make_country
from tests.support.waiting import PATIENCE

JOB = make_country([60] * 6).job(indicators=["fgt0", "fuzzy_monetary"], draws=4, bootstrap=2)


def listening():
    return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}


def test_the_local_dashboard_answers_on_loopback_and_goes_with_the_run(capsys):
    before = listening()
    with Cluster(threads=1) as cluster:
        dashboard = cluster.client.dashboard_link
        for address in (dashboard, dashboard.removesuffix("status")):
            with DIRECT.open(address, timeout=PATIENCE) as page:
                assert b"Bokeh.embed" in page.read()
        opened = listening() - before
    assert {address.ip for address in opened} == {"127.0.0.1"}
    assert any(f"127.0.0.1:{address.port}/" in dashboard for address in opened)
    assert dashboard in capsys.readouterr().err
    assert listening() == before


def test_the_performance_report_names_the_stages_and_needs_no_network(tmp_path):
    sae.estimate(**JOB, threads=1, performance_report=tmp_path / "dask.html")
    page = (tmp_path / "dask.html").read_text("utf-8")
    for stage in ("check", "read", "simulate", "bootstrap", "rank", "reduce"):
        assert f'"{stage}"' in page
    assert not re.search(r'<(script|link)[^>]* (src|href)="http', page)


def test_the_performance_report_replaces_no_other_file(tmp_path):
    (tmp_path / "notes.html").write_text("mine")
    with pytest.raises(sae.InputError, match="another kind of file has that name"):
        sae.estimate(**JOB, threads=1, performance_report=tmp_path / "notes.html")
    with pytest.raises(sae.InputError, match="set to use none"):
        sae.estimate(**JOB, threads=0, performance_report=tmp_path / "dask.html")
    assert (tmp_path / "notes.html").read_text() == "mine"
