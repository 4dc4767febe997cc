"""The notebooks, run as they are stored, and the country that they practise on."""

import re
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient
from traitlets.config import Config

import sae_dist as sae
from tests.support.paths import ROOT
from tests.support.waiting import PATIENCE

# Importing one of these now fails, as after a plain install.
PLAIN_INSTALL = """
import sys
sys.modules.update(dict.fromkeys(["dask_jobqueue", "geopandas", "pyogrio", "pyproj", "s3fs"]))
"""


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Runs a notebook in an empty folder, and returns its outputs' text and its pictures."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / ".ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def run(name):
        book = nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4)
        book.cells.insert(0, nbformat.v4.new_code_cell(PLAIN_INSTALL))
        NotebookClient(
            book,
            config=Config({"KernelManager": {"ip": "127.0.0.1"}}),
            timeout=3 * PATIENCE,  # it may be the first to compile the kernels
            startup_timeout=PATIENCE,
            resources={"metadata": {"path": tmp_path}},
        ).execute()
        nbformat.write(book, tmp_path / "executed.ipynb")
        outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
        text = "\n".join(each.get("text") or each["data"]["text/plain"] for each in outputs)
        assert "Traceback" not in text
        return text, sum("image/png" in each.get("data", {}) for each in outputs)

    return run


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs_and_is_run_here(path):
    book = nbformat.read(path, as_version=4)
    nbformat.validate(book)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in book.cells)
    assert f'execute("{path.stem}")' in Path(__file__).read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_first_map(execute, tmp_path):
    text, pictures = execute("1-first-poverty-map")
    assert pictures == 4
    # Of 60 intervals at 95%, fewer than 50 hold the truth once in thousands of countries.
    assert int(re.search(r"hold the truth in (\d+) of 60", text)[1]) >= 50
    assert (tmp_path / "first-map/results/report.html").is_file()


@pytest.mark.slow
def test_comparing_methods(execute):
    text, pictures = execute("2-comparing-methods")
    assert pictures == 2
    surveyed = text[text.index("\nTrue ") :]
    error = {
        method: float(re.search(rf"{method} +\d+ +([\d.]+)", surveyed)[1])
        for method in ("census-eb", "direct")
    }
    assert error["census-eb"] < error["direct"]


@pytest.mark.slow
def test_the_cluster_run(execute, tmp_path):
    text, pictures = execute("3-cluster-run")
    assert pictures == 1
    assert "Finished in" in text  # the live bar's last state
    assert "Cancelled after" in text
    assert sae.load(tmp_path / "cluster-run/results").run["checkpoints"]["reused"] > 0
    assert "bootstrap" in (tmp_path / "cluster-run/performance.html").read_text(encoding="utf-8")


def test_the_country_is_written_once_and_replaces_nothing(tmp_path):
    truth = sae.demo_country(tmp_path, 5_000)
    census = pd.read_parquet(tmp_path / "census.parquet")
    assert (len(census), set(census["district"])) == (5_000, set(truth["district"]))
    written = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    assert sae.demo_country(tmp_path, 5_000).equals(truth)
    with pytest.raises(sae.InputError, match=r"'survey\.csv', with other contents"):
        sae.demo_country(tmp_path, 6_000)
    with pytest.raises(sae.InputError, match="from 5,000, not 10"):
        sae.demo_country(tmp_path, 10)
    assert {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()} == written
