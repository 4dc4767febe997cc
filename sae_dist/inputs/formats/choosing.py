"""Choose among the tables of one file: sheets, data frames, frames or members."""

from collections.abc import Container, Iterable, Mapping

from sae_dist.errors import InputError, listing, suggest
from sae_dist.inputs.formats.headers import respell_names
from sae_dist.inputs.formats.reading import Reading


def choose_table(
    headers: Mapping[str, Iterable[str]], things: str, reading: Reading, hidden: Container[str] = ()
) -> str:
    """The table that the options name, or the only one, or the only one that has the areas."""
    name, given, areas = reading.file.name, reading.options.sheet, reading.request.areas
    if not headers:
        raise InputError(f"{name} is empty.")
    if given is not None and given not in headers:
        raise InputError(f"{name} has no table in {given!r}. {suggest(given, headers)}")
    fitting = [
        title
        for title, names in headers.items()
        if len(headers) == 1 or set(areas) <= set(respell_names(list(names), areas))
    ]
    fitting = [title for title in fitting if title not in hidden] or fitting
    advice = reading.request.advice("sheet", f'"{next(iter(fitting or headers))}"')
    if given is None and len(fitting) != 1:
        raise InputError(f"{name} has several {things}: {listing(headers)}. {advice}")
    if title := fitting[0] if given is None else given:
        reading.detected["sheet"] = title
    if given is None and title in hidden and len(headers) > 1:
        reading.warn(
            "{file} is read from its hidden sheet {title!r}, as no other has {areas}. Check that "
            "it is the right one. {advice}",
            title=title,
            areas=listing(areas),
            advice=advice,
        )
    return title
