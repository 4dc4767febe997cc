"""The package works once installed. Its dependencies are borrowed from this environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sae_dist as sae
from tests.support.pages import page_data
from tests.support.paths import ROOT

CHECKOUT = ROOT


def run(*command, folder, **variables):
    # Inside a git hook, GIT_DIR and the like would point git at the real repository.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(
        command, cwd=folder, env=inherited | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree, so that changes count before they are committed."""
    copy = tmp_path / "source"
    shutil.copytree(
        CHECKOUT / "sae_dist", copy / "sae_dist", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, copy)
    return copy


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", folder=source)
    (built,) = source.glob("dist/*.whl")
    return built


def git_url(source):
    run("git", "init", folder=source)
    run("git", "add", ".", folder=source)
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    run("git", *author, "commit", "--no-gpg-sign", "--message", "Test", folder=source)
    return f"git+{source.as_uri()}"


def installed_files(site):
    kinds = ("py", "html", "css", "js")
    files = [site / "bin/sae-dist", *(f for k in kinds for f in site.glob(f"sae_dist/**/*.{k}"))]
    return {path.relative_to(site): path.read_bytes() for path in files}


def test_the_demo_runs_when_installed_from_a_wheel_or_a_git_url(source, tmp_path):
    site, other, work = tmp_path / "site", tmp_path / "other", tmp_path / "work"
    work.mkdir()
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target"]
    run(*install, site, git_url(source), folder=work)
    run(*install, other, wheel(source), folder=work)
    shutil.rmtree(source)
    # The same files, so one run serves both: a second would spend its time compiling them again.
    assert installed_files(site) == installed_files(other)

    for extra in ("pyogrio", "pyproj", "s3fs", "dask_jobqueue"):  # a plain install has none
        (site / f"{extra}.py").write_text("raise ModuleNotFoundError(__name__, name=__name__)")
    installed = {"folder": work, "PYTHONPATH": str(site)}
    origin = run(sys.executable, "-c", "import sae_dist; print(sae_dist.__file__)", **installed)
    assert Path(origin.strip()) == site / "sae_dist/__init__.py"
    shown = run(site / "bin/sae-dist", "demo", "--households", "5000", **installed)
    assert "Mean absolute error against the truth" in shown
    assert sae.load(work / "sae-dist-demo").wide("national")["n_census"].tolist() == [5000]
    assert page_data((work / "sae-dist-demo/report.html").read_text("utf-8"))["map"]
