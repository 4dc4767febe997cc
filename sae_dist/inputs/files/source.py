"""One file of a table, and what the ending of its name says that it is."""

import posixpath
import re
from dataclasses import dataclass, field

from sae_dist.errors import Notice
from sae_dist.support.urls import public_url

FORMATS = {
    "csv": (".csv", ".tsv", ".tab", ".txt"),
    "parquet": (".parquet", ".parq", ".pq"),
    "feather": (".feather", ".arrow", ".arrows", ".ipc"),
    "zarr": (".zarr",),
    "stata": (".dta", ".dtas"),
    "spss": (".sav", ".zsav", ".por"),
    "sas": (".sas7bdat", ".xpt"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "r": (".rds", ".rdata", ".rda"),
}
FORMAT_OF = {suffix: name for name, suffixes in FORMATS.items() for suffix in suffixes}
PACKINGS = (".gz", ".bz2", ".xz", ".zst")
ENDINGS = (*FORMAT_OF, ".zip")  # of the files that are read
# A store's layout is spelt here, below the store itself, so that no store is taken for raw data.
STORE_MARKER = ".sae-dist-store"  # there from an ingest's first moment, so a retry may reuse it
STORE_MANIFEST = "manifest.json"
STORE_COPY = re.compile("data-[0-9a-f]{8}")  # a folder of partitions
ZARR_MARKERS = frozenset({"zarr.json", ".zgroup", ".zarray"})


@dataclass(frozen=True)
class SourceFile:
    url: str = field(repr=False)  # it may hold credentials
    folder_keys: dict[str, str | None]  # from hive folders such as region=07/
    stamp: str  # changes whenever the file does
    member: str = ""  # its name within the zip file at `url`
    size: int | None = None
    ending: str = ""  # that its content calls for, where its name has none
    copy_of: str = ""  # another file of the table with the same bytes
    # The first file of a table carries what was found beside them all.
    passed_over: dict[str, str] = field(default_factory=dict)  # by name: the reason
    warnings: tuple[Notice, ...] = ()

    @property
    def name(self) -> str:
        return public_url(self.url) + (f"/{self.member}" if self.member else "")

    @property
    def suffix(self) -> str:
        return self.ending or suffix_of(self.name)

    @property
    def format(self) -> str:
        return FORMAT_OF[self.suffix]

    @property
    def packing(self) -> str:
        return packing_of(self.name)

    @property
    def is_packed(self) -> bool:
        return bool(self.member or self.packing)


def is_part(name: str) -> bool:
    """Whether Spark, Hive, Dask or the like named it. They write a file for each task."""
    return bool(re.match(r"(?i)part[-._]\d|\d{6}_\d", posixpath.basename(name)))


def packing_of(name: str) -> str:
    return next((packing for packing in PACKINGS if name.lower().endswith(packing)), "")


def suffix_of(name: str) -> str:
    return posixpath.splitext(name.lower().removesuffix(packing_of(name)))[1]


def stem_of(name: str) -> str:
    """The name without the endings of its format and packing."""
    suffix = suffix_of(name)
    known = suffix if suffix in ENDINGS else ""
    return name[: len(name) - len(known) - len(packing_of(name))]
