"""What we raise and warn, and the phrases that the messages share."""

import difflib
import warnings
from collections.abc import Iterable, Mapping


class InputError(ValueError):
    """The data or the job is wrong. The message says what, where and what to do."""


class InputWarning(UserWarning):
    """The run went on, but a reader of its results should know this."""


class Notes:
    """The warnings of one run: each is shown once, when it arises, and kept for the record."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self._subject = ""

    def about(self, subject: str) -> "Notes":
        """The same record, whose further warnings begin with `subject`."""
        notes = Notes()
        notes.messages, notes._subject = self.messages, f"{subject}: "
        return notes

    def warn(self, message: str) -> None:
        message = self._subject + message
        if message not in self.messages:
            self.messages.append(message)
            warnings.warn(message, InputWarning, stacklevel=2)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest of `known`, or some of them if none is near."""
    by_folded = {candidate.strip().casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"The choices are {listing(by_folded.values(), 20)}."


def listing(names: Iterable[object], most: int = 8) -> str:
    return _shorten([repr(str(name)) for name in names], most)


def counted_listing(counts: Mapping[str, int], most: int = 8) -> str:
    """Names with their counts, the largest first."""
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    return _shorten([f"{name!r} ({count:,})" for name, count in ranked], most)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _shorten(items: list[str], most: int) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
