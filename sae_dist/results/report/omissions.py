"""What the page leaves out, so that it can say so."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from sae_dist.errors import InputWarning


class Omissions:
    def __init__(self) -> None:
        self.for_size: list[str] = []
        self.failures: list[str] = []

    @contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        """Go on without `part` if it fails, as the rest of the page is still of use."""
        try:
            yield
        except Exception as error:
            message = (
                f"The report could not show {part} ({type(error).__name__}: {error}). The "
                "estimates are not affected."
            )
            if message not in self.failures:
                self.failures.append(message)

    def warn(self) -> None:
        for message in self.failures:
            warnings.warn(message, InputWarning, stacklevel=3)
