"""The package works once installed. Its dependencies are borrowed from this environment."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sae_dist as sae
from tests.support.pages import page_data
from tests.support.paths import ROOT

CHECKOUT = ROOT
pytestmark = pytest.mark.slow


def run(*command, folder, **variables):
    # Inside a git hook, GIT_DIR and the like would point git at the real repository.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(
        command, cwd=folder, env=inherited | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the working tree, so that changes count before they are committed."""
    copy = tmp_path_factory.mktemp("source")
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
    kinds = ("py", "typed", "html", "css", "js")
    files = [site / "bin/sae-dist", *(f for k in kinds for f in site.glob(f"sae_dist/**/*.{k}"))]
    return {path.relative_to(site): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def sites(source, tmp_path_factory):
    """The package as installed from a git URL, and from a wheel."""
    folder = tmp_path_factory.mktemp("installed")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target"]
    run(*install, folder / "git", git_url(source), folder=folder)
    run(*install, folder / "wheel", wheel(source), folder=folder)
    shutil.rmtree(source)
    return folder / "git", folder / "wheel"


def share_compiled_kernels(site):
    """With the checkout. Numba takes them only for the same source and times of change."""
    ours, theirs = CHECKOUT / "sae_dist/kernels", site / "sae_dist/kernels"
    for path in ours.glob("*.py"):
        shutil.copystat(path, theirs / path.name)
    (ours / "__pycache__").mkdir(exist_ok=True)
    shutil.rmtree(theirs / "__pycache__", ignore_errors=True)
    (theirs / "__pycache__").symlink_to(ours / "__pycache__")


def test_mypy_sees_the_types_of_the_public_names(sites, tmp_path):
    assert (sites[1] / "sae_dist/py.typed").is_file()
    lines = [f"reveal_type(sae.{name})" for name in sae.__all__]
    (tmp_path / "script.py").write_text("\n".join(["import sae_dist as sae", *lines]))
    # The libraries' own types would take a minute to read, and are not in question.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nstrict = True\nfollow_imports = skip\n[mypy-sae_dist.*]\nfollow_imports = normal\n"
    )
    # On Python's path, unlike on mypy's own, a package without py.typed is an error.
    shown = run(
        sys.executable, "-m", "mypy", "script.py", folder=tmp_path, PYTHONPATH=str(sites[1])
    )
    types = dict(zip(sae.__all__, re.findall('Revealed type is "(.*)"', shown), strict=True))
    assert all(kind.startswith("def (") for kind in types.values())
    assert types["estimate"].endswith("-> sae_dist.results.result.Result")


def test_the_demo_runs_when_installed_from_a_wheel_or_a_git_url(sites, tmp_path):
    (site, other), work = sites, tmp_path
    # The same files, so one run serves both.
    assert installed_files(site) == installed_files(other)
    share_compiled_kernels(site)

    for extra in ("pyogrio", "pyproj", "s3fs", "dask_jobqueue"):  # a plain install has none
        (site / f"{extra}.py").write_text("raise ModuleNotFoundError(__name__, name=__name__)")
    installed = {"folder": work, "PYTHONPATH": str(site)}
    origin = run(sys.executable, "-c", "import sae_dist; print(sae_dist.__file__)", **installed)
    assert Path(origin.strip()) == site / "sae_dist/__init__.py"
    shown = run(site / "bin/sae-dist", "demo", "--households", "5000", **installed)
    assert "Mean absolute error against the truth" in shown
    assert sae.load(work / "sae-dist-demo").wide("national")["n_census"].tolist() == [5000]
    assert page_data((work / "sae-dist-demo/report.html").read_text("utf-8"))["map"]
