"""What the checker reports."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Finding:
    """A mistake in a model, with an example, and what to do about it."""

    problem: str
    advice: str

    def __str__(self) -> str:
        return f"{self.problem}. {self.advice}"
