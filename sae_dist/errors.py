"""What we raise and warn. A warning is a record, and becomes text only when it is shown."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass


class InputError(ValueError):
    """The data or the job is wrong. The message says what, where and what to do."""


class InputWarning(UserWarning):
    """The run went on, but a reader of its results should know this."""


@dataclass(frozen=True)
class Count:
    number: int
    noun: str

    def __str__(self) -> str:
        return f"{self.number:,} {self.noun}{'' if self.number == 1 else 's'}"


@dataclass(frozen=True)
class Listing:
    names: tuple[str, ...]
    most: int  # that are shown
    counts: tuple[int, ...] = ()

    def __str__(self) -> str:
        shown = [repr(name) for name in self.names[: self.most]]
        for place, count in enumerate(self.counts[: self.most]):
            shown[place] += f" ({count:,})"
        rest = len(self.names) - self.most
        return ", ".join(shown) + f" and {rest:,} more" * (rest > 0)


@dataclass(frozen=True)
class DomainList:
    """Domains of which a warning says something that withholding may have to keep back."""

    names: Listing
    noun: str | None  # by which they are counted too

    def __str__(self) -> str:
        count = len(self.names.names)
        return f"{Count(count, self.noun)} ({self.names})" if self.noun else str(self.names)


class Notice:
    """A fixed template for `str.format`, and its values. A value may be a notice itself."""

    def __init__(self, template: str, /, **values: object) -> None:
        self.template, self.values = template, values

    def __str__(self) -> str:
        return self.template.format_map(self.values)


class Notes:
    """The warnings of one run: each is shown once, when it arises, and kept for the record."""

    def __init__(self, *, shown: bool = True) -> None:
        self.notices: list[Notice] = []
        self._shown, self._said, self._subject = shown, set[str](), ""

    @property
    def messages(self) -> list[str]:
        return list(map(str, self.notices))

    def about(self, subject: str) -> "Notes":
        """The same record, whose further warnings begin with `subject`."""
        notes = Notes(shown=self._shown)
        notes.notices, notes._said, notes._subject = self.notices, self._said, subject
        return notes

    def warn(self, template: str, /, **values: object) -> None:
        self.add(Notice(template, **values))

    def add(self, *notices: Notice, aside: Notice | None = None) -> None:
        """An `aside` is shown after each, and is never kept."""
        for notice in notices:
            if self._subject:
                notice = Notice("{subject}: {notice}", subject=self._subject, notice=notice)
            if (text := str(notice)) not in self._said:
                self._said.add(text)
                self.notices.append(notice)
                if self._shown:
                    warnings.warn(f"{text} {aside}" if aside else text, InputWarning, stacklevel=3)


class Faults:
    """Errors that are gathered, so that one reading of the data reveals them all."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """An `InputError` ends the block, and is kept."""
        try:
            yield
        except InputError as error:
            for message in getattr(error, "messages", [str(error)]):
                self.add(message)

    def raise_any(self) -> None:
        if self.messages:
            error = InputError("\n".join(self.messages))
            vars(error)["messages"] = self.messages
            raise error


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest of `known`, or some of them if none is near."""
    by_folded = {candidate.strip().casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"The choices are {listing(by_folded.values(), 20)}."


def listing(names: Iterable[object], most: int = 8) -> Listing:
    return Listing(tuple(map(str, names)), most)


def counted_listing(counts: Mapping[str, int], most: int = 8) -> Listing:
    """Names with their counts, the largest first."""
    ranked = sorted(counts, key=lambda name: (-counts[name], name))
    return Listing(tuple(ranked), most, tuple(counts[name] for name in ranked))


def domain_list(names: Iterable[object], noun: str | None = "domain", most: int = 5) -> DomainList:
    return DomainList(listing(names, most), noun)


def joined(separator: str, parts: Iterable[object]) -> Notice:
    values = {f"part{number}": part for number, part in enumerate(parts)}
    return Notice(separator.join(f"{{{name}}}" for name in values), **values)


def plural(count: int, noun: str) -> Count:
    return Count(int(count), noun)
