"""Decode a binary file's texts one by one, so that a stray byte spoils nothing else.

Libraries are told that every file is Latin-1, which hands its bytes over unchanged.
"""

import codecs
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import Notice
from sae_dist.inputs.formats.decoding import guess_code_page
from sae_dist.inputs.formats.headers import tidy_names
from sae_dist.inputs.formats.reading import Reading
from sae_dist.inputs.values.columns import label_of, text_bytes
from sae_dist.support.arrays import Array

UNDECODED = "ISO-8859-1"
NAME_OR_LABEL = Notice("a name or label")
Where = Notice | str  # the place of a text in its file: a phrase, or a column's quoted name
_HIGH_BYTES = bytes(range(128, 256))
# From the surrogate that stands for an undecodable byte, to that byte's Western letter.
_STRAYS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or byte for byte in _HIGH_BYTES}


class Texts:
    def __init__(self, reading: Reading, declared: str | None) -> None:
        self._reading, declared = reading, _codec(declared)
        self._encoding = _codec(reading.options.encoding) or declared
        # In a UTF-8 file a code page is for the strays, as its own words are hardly ever UTF-8.
        self._prefers_utf8 = declared == "utf-8" and _is_single_byte(self._encoding or "")
        if self._encoding:
            reading.detected["encoding"] = self._encoding

    def marked(self, encoding: str) -> "Texts":
        """For the texts that name an encoding of their own."""
        texts = Texts(replace(self._reading, detected={}), encoding)
        texts._prefers_utf8 = encoding == "utf-8"
        return texts

    def describe(self, names: Sequence[str], labels: Sequence[Mapping[Any, str]]) -> list[str]:
        """The columns' names. Their value labels go to the reading."""
        # All at once first, so that a guess at the encoding has the most to go on.
        self.decode([*names, *(t for own in labels for t in own.values())], NAME_OR_LABEL)
        names = tidy_names(self.decode(names, Notice("a column's name")), self._reading.file.name)
        for name, own in zip(names, labels, strict=True):
            where = Notice("the labels of {name!r}", name=name)
            codes = self.decode([label_of(code) for code in own], where)
            texts = self.decode(list(own.values()), where)
            self._reading.note_labels(name, zip(codes, texts, strict=True))
        return names

    def column(self, values: pa.Array, where: Where) -> pa.Array:
        """`values` holds bytes, or text that was read as Latin-1. Numbers pass."""
        if pa.types.is_large_string(values.type):
            values = values.cast(pa.string())
        if values.type not in (pa.string(), pa.binary()):
            return values
        if text_bytes(values)[0].max(initial=0) < 128:
            return values.view(pa.string())
        if values.type == pa.binary() and self._encoding == "utf-8":
            with contextlib.suppress(pa.ArrowInvalid):
                return values.cast(pa.string())
        coded = values.dictionary_encode()
        texts = self.decode(coded.dictionary.to_pylist(), where)
        return pa.array(texts, pa.string()).take(coded.indices)

    def decode(self, texts: Sequence[str | bytes], where: Where) -> list[str]:
        raw = [text if isinstance(text, bytes) else text.encode(UNDECODED) for text in texts]
        self._settle(raw)
        return [self._one(text, self._encoding or "ascii", where) for text in raw]

    def _settle(self, texts: list[bytes]) -> None:
        """Where nothing names the encoding, the first texts beyond ASCII decide."""
        if not self._encoding and (telling := [text for text in texts if not text.isascii()]):
            is_utf8 = 2 * sum(map(_is_utf8, telling)) > len(telling)
            name = "utf-8" if is_utf8 else guess_code_page(b"\n".join(telling), self._reading)
            self._encoding = self._reading.detected["encoding"] = name

    def _one(self, text: bytes, encoding: str, where: Where) -> str:
        with contextlib.suppress(UnicodeError):
            return text.decode("utf-8" if self._prefers_utf8 and _is_utf8(text) else encoding)
        with contextlib.suppress(UnicodeError):
            # A field's width may cut the last letter in two. After plain ASCII it is a stray.
            if not (start := codecs.getincrementaldecoder(encoding)().decode(text)).isascii():
                return start
        self._reading.warn_once(
            "{file} has bytes that are not {encoding}, first in {where}. They are read as Western "
            "European letters, so check the labels that you use. {advice}",
            encoding=encoding,
            where=where,
            advice=self._reading.request.advice("encoding", '"cp1252"'),
        )
        return text.decode(encoding, "surrogateescape").translate(_STRAYS)


class PortableTexts(Texts):
    """SPSS's portable files have an alphabet of their own, which the library has decoded."""

    def decode(self, texts: Sequence[Any], where: Where) -> list[str]:
        if any("\ufffd" in text for text in texts):
            self._reading.warn_once(
                "{file} has letters that a portable file cannot hold, which are all read as "
                "\ufffd, so labels may have merged. Save the data as .sav."
            )
        return list(texts)


def unpadded(fields: Array) -> pa.Array:
    """The bytes in each row of a matrix, without zero bytes and the blanks at their end."""
    content = np.ascontiguousarray(fields)
    edges = np.arange(len(content) + 1, dtype=np.int32) * content.shape[1]
    texts = pa.StringArray.from_buffers(len(content), pa.py_buffer(edges), pa.py_buffer(content))
    if not content.all():
        texts = pc.replace_substring(texts, "\0", "")
    return pc.ascii_rtrim(texts, " ").view(pa.binary())


def _codec(name: str | None) -> str | None:
    """Python's name for an encoding. None for ASCII, which says nothing of the other bytes."""
    for spelt in (name, name.upper().replace("WINDOWS", "CP").replace("-", "")) if name else ():
        with contextlib.suppress(LookupError):
            found = codecs.lookup(spelt).name
            return None if found == "ascii" else found.removesuffix("-sig")
    return None


def _is_single_byte(encoding: str) -> bool:
    return len(_HIGH_BYTES.decode(encoding, "replace")) == len(_HIGH_BYTES)


def _is_utf8(text: bytes) -> bool:
    return text.decode(errors="ignore").encode() == text
