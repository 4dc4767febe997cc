"""Read a data frame from R's .rds or .RData, whole. Nothing else in the file is converted."""

import io
from collections.abc import Iterator

import pyarrow as pa

from sae_dist.errors import InputError
from sae_dist.inputs.files.signatures import SIGNATURE_BYTES, identify
from sae_dist.inputs.files.unpacking import UNPACKERS, Unpacked, open_bytes, whole_content
from sae_dist.inputs.formats.choosing import choose_table
from sae_dist.inputs.formats.reading import Reading, chunk_rows


def read_r(reading: Reading) -> Iterator[pa.Table]:
    from sae_dist.inputs.formats.statistical.r_columns import Converter  # rdata is slow to import
    from sae_dist.inputs.formats.statistical.r_parser import parse

    name = reading.file.name
    with open_bytes(reading.file) as stream:
        content = whole_content(stream, name)
    for packing, unpack in UNPACKERS.items():  # R packs a file without saying so in its name
        if (outer := identify(content[:SIGNATURE_BYTES])) and outer.packing == packing:
            unpacked = Unpacked(unpack(io.BytesIO(content)), len(content), name)
            content = whole_content(unpacked, name)
    try:
        found, encoding = parse(content)
    except (NotImplementedError, RecursionError):
        raise InputError(
            f"{name} holds an R object of a kind that cannot be read. In R, save the data frame "
            "alone with saveRDS."
        ) from None
    del content
    converter = Converter(reading, encoding)
    if not (frames := converter.frames(found)):
        raise InputError(f"{name} holds no data frame. In R, make one with as.data.frame.")
    headers = {title: converter.names(frame) for title, frame in frames.items()}
    table = converter.table(frames[choose_table(headers, "data frames", reading)])
    step = chunk_rows(table.num_columns)
    for start in range(0, len(table), step):
        yield table.slice(start, step)
