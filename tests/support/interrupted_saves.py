"""What must hold of an output folder at every moment of a save."""

import functools
import io
from dataclasses import replace

import pandas as pd

import sae_dist as sae
from sae_dist.results.stored.folder import REVIEW, SHAPES, read_folder
from sae_dist.storage.location import open_folder
from tests.support.countries import make_country

_WITHOUT_REPLICATES = ["estimates.csv", "estimates.parquet", "fit.json", REVIEW, "run.json"]


@functools.cache
def two_results(bootstrap=2):
    """No file of the one is a file of the other, and the first has more."""
    results = []
    for seed, attachments in enumerate([{REVIEW: b"old", SHAPES: b"old"}, {REVIEW: b"new"}]):
        job = make_country((60,) * 6, seed=seed).job(bootstrap=bootstrap * (seed + 1))
        results.append(sae.Result(replace(sae.estimate(**job)._contents, attachments=attachments)))
    return results


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def check_every_moment(moments, old, new, place):
    """`moments` are the folder's files before each change and at the end. Each is what a kill
    would leave, and is rebuilt at `place(number)`."""
    ends, is_new, before = (moments[0], moments[-1]), [], None
    for number, files in enumerate(moments):
        visible = {name: content for name, content in files.items() if name[0] != "."}
        assert any(visible.items() <= end.items() for end in ends), "files of two results"
        assert len(pd.read_csv(io.BytesIO(visible["estimates.csv"]))) == len(old.table)
        if visible.get("run.json") == ends[1]["run.json"]:
            assert visible.keys() == ends[1].keys()
        stage = {name for name in files if ".zarr/" not in name or "/c/0/0" in name}
        if stage == before:  # the replicates' many small files are all alike
            continue
        before = stage
        folder = open_folder(place(number))
        for name, content in files.items():
            if not name.startswith(".lock-"):
                folder.write(name, content)
        found = read_folder(folder)
        is_new.append(found.table.equals(new.table))
        wanted = (new if is_new[-1] else old)._contents
        assert found.table.equals(wanted.table)
        assert found.attachments == wanted.attachments
        assert found.replicates["census-eb"].shape == wanted.replicates["census-eb"].shape

        later = two_results(bootstrap=0)[1]
        later.save(place(number), report=False)
        assert folder.names() == _WITHOUT_REPLICATES
        assert sae.load(place(number)).table.equals(later.table)
    assert is_new == sorted(is_new)
    assert min(is_new.count(False), is_new.count(True)) > 3
