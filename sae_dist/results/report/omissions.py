"""What the page leaves out, so that it can say so."""

from collections.abc import Iterator
from contextlib import contextmanager

from sae_dist.errors import Notes


class Omissions:
    def __init__(self) -> None:
        self.for_size: list[str] = []
        self.failures = Notes(shown=False)

    @contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        """Go on without `part` if it fails, as the rest of the page is still of use."""
        try:
            yield
        except Exception as error:
            self.failures.warn(
                "The report could not show {part} ({error}). The estimates are not affected.",
                part=part,
                error=f"{type(error).__name__}: {error}",
            )

    def warn(self) -> None:
        Notes().add(*self.failures.notices)
