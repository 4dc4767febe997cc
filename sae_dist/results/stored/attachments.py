"""An output folder's further files, of which some are made only when they are first needed."""

from collections import UserDict
from typing import Any


class Attachments(UserDict[str, Any]):
    """Bytes by file name. A function may stand in for the bytes, and is called on first use.

    `|` and `in` call nothing. A pickle holds the bytes, and not what they were made from.
    """

    def __getitem__(self, name: str) -> bytes:
        if callable(content := self.data[name]):
            content = self.data[name] = content()
        return content

    def __reduce__(self) -> tuple[Any, ...]:
        return Attachments, (dict(self),)
