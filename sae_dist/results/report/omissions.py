"""What the page leaves out, so that it can say so."""

from collections.abc import Iterator
from contextlib import contextmanager

from sae_dist.errors import Notes, Notice


class Omissions:
    def __init__(self) -> None:
        self.for_size: list[str] = []
        self.failures = Notes(shown=False)

    @contextmanager
    def attempt(self, part: str, **values: object) -> Iterator[None]:
        """Go on without a part if it fails, as the rest is still of use. `part` is a template."""
        try:
            yield
        except Exception as error:
            self.failures.warn(
                "The report could not show {part} ({error}). The estimates are not affected.",
                part=Notice(part, **values),
                error=f"{type(error).__name__}: {error}",
            )

    def warn(self) -> None:
        Notes().add(*self.failures.notices)
