"""What `check` found."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Findings:
    errors: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        lines = [f"Error: {error}" for error in self.errors]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join(lines) or "Nothing is wrong."
