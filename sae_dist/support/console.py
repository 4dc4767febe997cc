"""Text for an output that may lack its letters, as one redirected on Windows does."""

import html
import sys


def printable(text: str) -> str:
    """Letters that standard output lacks become escapes, where `print` would raise an error."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class Printed:
    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
