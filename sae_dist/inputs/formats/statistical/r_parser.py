"""rdata's parser of R's files, with the kinds of object that it lacks and a quicker way with text.

A workspace holds whatever was in the session, and all of it must be parsed to reach the table.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from rdata.parser import RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._xdr import ParserXDR

_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_WEAK_REFERENCE, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 247, 248, 250, 252


@dataclass(frozen=True)
class Strings:
    """The value of a character vector."""

    texts: list[bytes | None]
    flags: list[int]  # of each text, among them its encoding


class _Extension:
    _peeked: int | None = None

    def parse_int(self: Any) -> int:
        peeked, self._peeked = self._peeked, None
        return self.next_int() if peeked is None else peeked

    def next_int(self) -> int:
        return super().parse_int()  # type: ignore[misc]

    def parse_bytes(self: Any, length: int) -> bytes:
        return self.parse_string(length)

    def parse_R_object(
        self: Any, references: Any = None, repeats: Any = None, info_int: int | None = None
    ) -> RObject:
        references = [] if references is None else references
        inherited = super().parse_R_object  # type: ignore[misc]
        if info_int in (2, 6, 21, 239, 240, 243, 244):  # within byte code, and with no flags
            if info_int == RObjectType.ATTRLIST.value:  # which is laid out as this other one is
                info_int = RObjectType.ATTRLANG.value
            return inherited(references, repeats, info_int)
        flags = self.parse_int()
        kind, value = flags & 255, None
        if kind == RObjectType.STR.value:
            value = self._strings()
        elif kind == RObjectType.RAW.value:
            value = np.frombuffer(self.parse_bytes(self.parse_int()), np.uint8)
        elif kind == RObjectType.LIST.value:
            return self._pairs(flags, references)
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._strings()
        elif kind not in (_WEAK_REFERENCE, _BASE_NAMESPACE, _UNBOUND):
            self._peeked = flags
            return inherited(references)  # byte code that begins here has its own repeats
        found = _object(RObjectType.NIL if value is None else RObjectType(kind), value)
        if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            references.append(found)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.parse_R_object(references)
        return found

    def _strings(self: Any) -> Strings:
        found, known = Strings([], []), dict[bytes, bytes]()
        for _ in range(self.parse_int()):
            found.flags.append(self.next_int() >> 12)
            text = None if (length := self.next_int()) < 0 else self.parse_string(length)
            found.texts.append(text and known.setdefault(text, text))
        return found

    def _pairs(self: Any, flags: int, references: Any) -> RObject:
        """As a flat list of tags and values: a chain of a thousand is too long to recurse over."""
        pairs = []
        while flags & 255 == RObjectType.LIST.value:
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            pairs.append((tag, self.parse_R_object(references)))
            flags = self.parse_int()
        self._peeked = flags
        if (last := self.parse_R_object(references)).info.type != RObjectType.NILVALUE:
            pairs.append((None, last))
        return _object(RObjectType.LIST, pairs)


class _Portable(_Extension, ParserXDR):
    def next_int(self) -> int:
        if len(content := self.file.read(4)) < 4:
            raise EOFError
        return int.from_bytes(content, signed=True)


class _Native(_Extension, ParserBinary):
    pass


class _Ascii(_Extension, ParserASCII):
    def parse_bytes(self, length: int) -> bytes:
        return bytes.fromhex("".join(self._readline() for _ in range(length)))


def parse(content: bytes) -> tuple[RObject, str | None]:
    """The file's one object, which for a workspace is a list of pairs, and its native encoding."""
    start = content.index(b"\n", 0, 6) + 1 if content.startswith(b"RD") else 0
    form: Any = {b"X": _Portable, b"B": _Native, b"A": _Ascii}[content[start : start + 1]]
    rest = memoryview(content)[content.index(b"\n", start, start + 3) + 1 :]
    parser = form(rest, expand_altrep=False, altrep_constructor_dict={})
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed.object, parsed.extra.encoding


def _object(kind: RObjectType, value: Any) -> RObject:
    return RObject(RObjectInfo(kind, False, False, False, 0, 0), value, None)
