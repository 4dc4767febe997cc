"""The studies' tables as text."""

from collections.abc import Iterable

Row = dict[str, str]
INDICATORS = {"fgt0": "head count", "fgt1": "gap", "fuzzy_monetary": "fuzzy monetary"}


def section(title: str, *paragraphs: str) -> str:
    return "\n\n".join([f"### {title}", *filter(None, paragraphs)])


def table(rows: Iterable[Row]) -> str:
    """The first row names the columns."""
    own = list(rows)
    lines = [list(own[0]), ["---"] * len(own[0]), *([row[key] for key in own[0]] for row in own)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def yes_or_no(holds: bool) -> str:
    return "yes" if holds else "**no**"
