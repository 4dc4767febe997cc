"""The files that a table's paths stand for, and why others beside them are not read."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from sae_dist.errors import InputError, Notice, listing, plural
from sae_dist.inputs.files.source import SourceFile


class Reason(StrEnum):
    STORE = "a census store"
    BY_PRODUCT = "no table"
    EMPTY = "empty"
    SUPERSEDED = "not in the table's latest version"
    HIDDEN = "a name that starts with . or _"
    UNKNOWN = "an ending that is not read"
    UNFINISHED = "a write that did not finish"
    CASE = "a name that fits only in another case"
    BROKEN = "a link that leads nowhere"


# These may hide rows, and so earn a warning.
_RENAME = Notice("If that is part of the data, rename it. If not, move it away.")
_CONVERT = Notice("If that is part of the data, rename or convert it. If not, move it away.")
_REWRITE = Notice("The other files may be incomplete. Write them again, or remove that one.")
_REMEDIES = {
    Reason.HIDDEN: _RENAME,
    Reason.UNKNOWN: _CONVERT,
    Reason.UNFINISHED: _REWRITE,
    Reason.CASE: _RENAME,
    Reason.BROKEN: Notice("If that is part of the data, mend the link. If not, remove it."),
}


@dataclass
class Account:
    files: list[SourceFile] = field(default_factory=list)
    passed_over: dict[str, Reason] = field(default_factory=dict)
    logged: set[str] = field(default_factory=set)  # the files that a Delta log vouches for
    times: dict[str, float] = field(default_factory=dict)  # when files were written, where known

    def add(self, other: "Account") -> None:
        self.files += other.files
        self.passed_over |= other.passed_over
        self.logged |= other.logged
        self.times |= other.times

    def unread(self) -> dict[str, Reason]:
        """One path may name what another passes over."""
        read = {file.name for file in self.files}
        return {name: reason for name, reason in self.passed_over.items() if name not in read}

    def warnings(self) -> Iterator[Notice]:
        for reason, remedy in _REMEDIES.items():
            if names := [name for name, why in self.unread().items() if why == reason]:
                yield Notice(
                    "Passed over {paths} for {reason}: {names}. {remedy}",
                    paths=plural(len(names), "path"),
                    reason=Notice(reason.value),
                    names=listing(names, 3),
                    remedy=remedy,
                )

    def no_data(self, where: str) -> InputError:
        found = list(map(str, self.warnings()))
        if Reason.SUPERSEDED in self.passed_over.values():
            found.append("Its files are not in the latest version of their Delta table.")
        return InputError(" ".join([f"{where} holds no data file.", *found]))
