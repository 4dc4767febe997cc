"""Say why a reader failed: the file is another format, has a rare feature, or is damaged."""

import lzma
import struct
import zipfile
import zlib
from dataclasses import replace

import pyarrow as pa

from sae_dist.errors import InputError
from sae_dist.inputs.files.signatures import TEXT, identify
from sae_dist.inputs.files.source import SourceFile
from sae_dist.inputs.files.unpacking import first_bytes

_DAMAGE = (EOFError, OSError, pa.ArrowInvalid, struct.error)
_DAMAGE_OF_PACKING = (zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_RESAVE = "save the table as Parquet or CSV with the program that made it."


def explained(error: BaseException, file: SourceFile) -> InputError:
    """Never in the reader's own words, which may quote a row."""
    start = None if file.format == "zarr" else first_bytes(file)
    content, is_named = identify(start or b""), isinstance(error, InputError)
    if content and file.suffix not in content.endings and not (is_named and content is TEXT):
        return content.refusal(file.name)
    outer = identify(first_bytes(file, unpack=False)) if file.packing else None
    if outer and outer.packing != file.packing:
        if file.suffix in outer.endings and not outer.packing:  # as a browser leaves a download
            outer = replace(outer, advice=f"Take {file.packing} off its name.")
        return outer.refusal(file.name)
    if isinstance(error, InputError):
        return error
    reason = getattr(error, "strerror", None) or type(error).__name__
    if isinstance(error, NotImplementedError):
        return InputError(
            f"Cannot read {file.name}: it uses a feature of its format that cannot be read, such "
            f"as a rare compression or type ({reason}). Please {_RESAVE}"
        )
    if start == b"" or isinstance(error, (*_DAMAGE, *_DAMAGE_OF_PACKING)):
        return InputError(
            f"Cannot read {file.name}: it is damaged, cut short or not the format that its name "
            f"says ({reason})."
        )
    return InputError(
        f"Cannot read {file.name}: the reader for {file.format} files failed ({reason}). Check "
        f"that the file is whole. If it is, the fault is the reader's: {_RESAVE}"
    )
