"""Runs that stop partway, and what is compared afterwards."""

import pytest

import sae_dist as sae
from sae_dist.cluster.checkpoints import Checkpoints
from sae_dist.storage.location import open_folder


class StoppedError(Exception):
    pass


def run(job, out, **keys):
    return sae.estimate(**job | keys, out=out, report=False)


def stop_after(saves, job, out, **keys):
    """Run until so many checkpoints are saved."""
    save, count = Checkpoints.save, iter(range(saves))

    def counted(*arguments):
        if next(count, None) is None:
            raise StoppedError
        save(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoints, "save", counted)
        with pytest.raises(StoppedError):
            run(job, out, **keys)


def counts(result):
    """The blocks that came from checkpoints, and all blocks."""
    record = result.run["checkpoints"]
    return record["reused"], record["blocks"]


def numbers_in(out):
    """The bytes of the estimates, and of the replicates."""
    folder = open_folder(out)
    replicates = sae.load(out)._contents.replicates
    chunks = {
        label: [own.get(domains).tobytes() for domains in own.chunks()]
        for label, own in replicates.items()
    }
    return folder.read("estimates.csv"), folder.read("estimates.parquet"), chunks
