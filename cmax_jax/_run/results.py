"""Per-trial results: as a NumPy table, as CSV, and summarised."""

import csv
import dataclasses
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cmax_jax._core.status import Status
from cmax_jax._run.loop import Outcome

COLUMNS = np.dtype(
    [
        ("seed", np.int64),
        ("status", np.int32),
        ("steps", np.int64),
        ("cost", np.float64),
        ("wrong_moves", np.int64),
        ("simulated", np.int64),
    ]
)
NAMES = COLUMNS.names or ()


def from_outcomes(seeds: np.ndarray, outcomes: Outcome) -> np.ndarray:
    """A row for each seed."""
    table = np.zeros(len(seeds), COLUMNS)
    table["seed"] = seeds
    for name in NAMES[1:]:
        table[name] = getattr(outcomes, name)
    return table


def records(table: np.ndarray) -> Iterator[dict[str, Any]]:
    """The rows in plain Python types, with each status by name."""
    for row in table:
        record = dict(zip(table.dtype.names or (), row.tolist(), strict=True))
        yield record | {"status": Status(record["status"]).name.lower()}


def to_csv(table: np.ndarray) -> str:
    """A header and a line for each row."""
    text = io.StringIO()
    writer = csv.DictWriter(text, table.dtype.names or (), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records(table))
    return text.getvalue()


def from_csv(text: str) -> np.ndarray:
    """The inverse of `to_csv`."""
    rows = []
    for record in csv.DictReader(io.StringIO(text)):
        record["status"] = Status[record["status"].upper()]
        rows.append(tuple(COLUMNS[name].type(record[name]) for name in NAMES))
    return np.array(rows, COLUMNS)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A mean and its standard error, each None when there are too few samples."""

    mean: float | None
    error: float | None

    @staticmethod
    def of(samples: np.ndarray) -> "Estimate":
        """Estimates the mean of a population from its samples."""
        count = len(samples)
        error = float(samples.std(ddof=1)) / math.sqrt(count) if count > 1 else None
        return Estimate(float(samples.mean()) if count else None, error)

    def __str__(self) -> str:
        if self.mean is None:
            return "–"
        digits = 0 if self.mean >= 100 else 1
        return f"{self.mean:.{digits}f}" + ("" if self.error is None else f" ± {self.error:.{digits}f}")


@dataclasses.dataclass(frozen=True)
class Summary:
    """Steps and cost are among successful trials; the model's work is over all of them."""

    trials: int
    successes: int
    steps: Estimate
    cost: Estimate
    simulated_per_step: float
    statuses: dict[str, int]

    @staticmethod
    def of(table: np.ndarray) -> "Summary":
        """Summarises a table of trials."""
        solved = table[table["status"] == Status.GOAL]
        codes, counts = np.unique(table["status"], return_counts=True)
        return Summary(
            trials=len(table),
            successes=len(solved),
            steps=Estimate.of(solved["steps"]),
            cost=Estimate.of(solved["cost"]),
            simulated_per_step=float(table["simulated"].sum() / max(table["steps"].sum(), 1)),
            statuses={Status(c).name.lower(): int(n) for c, n in zip(codes, counts, strict=True)},
        )

    @property
    def success(self) -> str:
        """The success rate, never rounded up to 100%."""
        return f"{math.floor(1000 * self.successes / self.trials) / 10:g}%"
