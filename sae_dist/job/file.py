"""A job file's keys, as editors and shells on any system write them."""

import codecs
import locale
import os
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from sae_dist.errors import InputError, Notes, listing
from sae_dist.job.keys import as_list, texts_in
from sae_dist.job.limits import JOB_FILE_BYTES
from sae_dist.support.urls import beside, public_url

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it begins as that of UTF-16 does
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_ESCAPES = {"\a": "a", "\b": "b", "\t": "t", "\n": "n", "\v": "v", "\f": "f", "\r": "r"}
_HOW_TO_WRITE_PATHS = (
    'Write a path with forward slashes, "C:/data/new.csv", or in a job file between single '
    r"quotation marks, 'C:\data\new.csv'."
)


def read_keys(place: str) -> dict[str, Any]:
    content, name = _content(place), public_url(place)
    if len(content) > JOB_FILE_BYTES:
        raise InputError(
            f"The job file {name} is over the limit of {JOB_FILE_BYTES:,} bytes. Is it a data file?"
        )
    try:
        text = content.decode(marked_encoding(content) or _unmarked_encoding(content))
    except UnicodeDecodeError:
        return _in_code_page(content, name)
    return _parsed(text.removeprefix("\ufeff"), name)


def check_backslashes(key: str, paths: Any) -> None:
    for path in as_list(paths):
        found = re.search(r"[\0-\x1f]", path) if isinstance(path, str) else None
        if found and not os.path.lexists(path):
            escape = _ESCAPES.get(found[0], f"{ord(found[0]):o}")
            raise InputError(
                f"The path in `{key}` has \\{escape}, which was read as a special character and "
                f"not as a backslash. {_HOW_TO_WRITE_PATHS}"
            )


def anchor(path: Any, job_file: str) -> Any:
    if isinstance(path, list):
        return [anchor(item, job_file) for item in path]
    if not isinstance(path, str) or "://" in path:
        return path
    path = os.path.expanduser(path)
    if "://" in job_file:
        return path if os.path.isabs(path) else beside(job_file, path)
    return str(Path(job_file).parent.absolute() / path)


def _content(place: str) -> bytes:
    """Its bytes, up to one more than the limit."""
    if "://" in place:
        from sae_dist.storage.access import attempt, open_to_read

        def read() -> bytes:
            with open_to_read(place) as file:
                return bytes(file.read(JOB_FILE_BYTES + 1))

        return attempt(place, "read the job file", read)
    try:
        with open(place, "rb") as file:
            return file.read(JOB_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the job file {place}: {error.strerror}.") from None


def marked_encoding(start: bytes) -> str | None:
    """The one that a text's byte order mark names."""
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)


def _unmarked_encoding(content: bytes) -> str:
    # TOML begins with an ASCII character, and in UTF-16 half of that is a zero.
    if b"\0" in content[:2]:
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8"


def _in_code_page(content: bytes, name: str) -> dict[str, Any]:
    """As an editor's "ANSI" saves it. No byte says which code page that was."""
    if content.startswith(codecs.BOM_UTF8):
        raise _not_text(name)
    own = _own_code_page()
    text = content.decode(own or "cp1252", "replace")
    keys = _parsed(text, name)
    found = re.findall(r"[\w\x80-\U0010ffff]+", " ".join(map(public_url, texts_in(keys))))
    words = sorted({word for word in found if not word.isascii()})
    if not words:
        return keys  # only its comments have such letters
    if "\ufffd" in "".join(words) or not (own or all(map(_is_western, words))):
        raise _not_text(name)
    Notes().warn(
        "The job file {name} is not UTF-8, and is read as {encoding}, which gives {words}. If that "
        "is misspelt, or to end this warning, save the file as UTF-8.",
        name=name,
        encoding=own or "cp1252",
        words=listing(words),
    )
    return keys


def _own_code_page() -> str | None:
    encoding = codecs.lookup(locale.getencoding()).name
    return encoding if sys.platform == "win32" and encoding != "utf-8" else None


def _is_western(word: str) -> bool:
    """Other scripts, when read as Western, give signs and long runs of accented letters."""
    return word.replace("_", "a").isalnum() and not re.search(r"[^\0-\x7f]{3}|[¹²³¼½¾]", word)


def _parsed(text: str, name: str) -> dict[str, Any]:
    if "\0" in text:  # PowerShell's >> adds UTF-16 to a file of any encoding
        raise _not_text(name)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        line = lines[min(int(at[1]), len(lines)) - 1 if at else -1]
        advice = f" {_HOW_TO_WRITE_PATHS}" if re.search(r'"[^"]*\\', line) else ""
        raise InputError(f"The job file {name} is not valid TOML: {error}.{advice}") from None
    except (RecursionError, ValueError):
        raise InputError(f"The job file {name} has a value too deep or too long.") from None


def _not_text(name: str) -> InputError:
    return InputError(f"The job file {name} is not UTF-8 or UTF-16 text. Save it as UTF-8.")
