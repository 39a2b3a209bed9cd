"""Per-trial results: as a NumPy table, as CSV, and summarised."""

import csv
import dataclasses
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from cmax_jax._rollout.records import Outcome
from cmax_jax._search.status import Status

_COLUMNS = ("seed", "status", "steps", "cost", "wrong_moves", "simulated")


def blank(rows: int, repeats: int) -> np.ndarray:
    """A table of trials still running. A repeated task has a cost column for each time."""
    return np.zeros(rows, _dtype([*_COLUMNS, *cost_columns(repeats)]))


def cost_columns(repeats: int) -> list[str]:
    """The names of the repetitions' costs."""
    return [f"cost_{number + 1}" for number in range(repeats)] if repeats > 1 else []


def _dtype(names: Sequence[str]) -> np.dtype:
    return np.dtype([(name, float if "cost" in name else np.int64) for name in names])


def fill(table: np.ndarray, seeds: np.ndarray, outcomes: Outcome) -> None:
    """Writes a row for each seed."""
    table["seed"] = seeds
    for name in _COLUMNS[1:]:
        table[name] = getattr(outcomes, name)
    if outcomes.costs is not None:
        for name, column in zip(
            cost_columns(outcomes.costs.shape[1]), outcomes.costs.T, strict=True
        ):
            table[name] = column


def in_unit(table: np.ndarray, unit: float) -> np.ndarray:
    """A copy with every cost multiplied by `unit`."""
    table = table.copy()
    for name in filter(lambda name: "cost" in name, table.dtype.names or ()):
        table[name] *= unit
    return table


def records(table: np.ndarray) -> Iterator[dict[str, Any]]:
    """The rows in JSON's types: each status by name, and None for a cost that is not finite."""
    for row in table:
        values = (value if math.isfinite(value) else None for value in row.tolist())
        record: dict[str, Any] = dict(zip(table.dtype.names or (), values, strict=True))
        yield record | {"status": Status(record["status"]).name.lower()}


def to_csv(rows: Iterable[dict[str, Any]]) -> str:
    """A header and a line for each record."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, record in enumerate(rows):
        fields = map(_as_text, record.values())
        writer.writerows([fields] if number else [record.keys(), fields])
    return text.getvalue()


def _as_text(field: Any) -> Any:
    """Keeps a spreadsheet from running a name as a formula."""
    return f"'{field}" if isinstance(field, str) and field.startswith(tuple("=+-@\t\r")) else field


def from_csv(text: str) -> np.ndarray:
    """The table whose records these are."""
    names, *lines = filter(None, csv.reader(io.StringIO(text)))
    rows = [
        (int(seed), Status[status.upper()], *(float(field or "nan") for field in rest))
        for seed, status, *rest in lines
    ]
    return np.array(rows, _dtype(names))


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A mean, its standard error, and half its 95% interval; None without enough samples."""

    mean: float | None
    error: float | None
    margin: float | None

    @staticmethod
    def of(samples: np.ndarray) -> "Estimate":
        """Estimates the mean of a population from its samples."""
        count = len(samples)
        if count < 2:
            return Estimate(float(samples[0]) if count else None, None, None)
        error = float(samples.std(ddof=1)) / math.sqrt(count)
        return Estimate(float(samples.mean()), error, error * float(stdtrit(count - 1, 0.975)))

    def __str__(self) -> str:
        if self.mean is None:
            return "–"
        digits = 0 if self.mean >= 100 else 1
        return f"{self.mean:.{digits}f}" + (
            "" if self.error is None else f" ± {self.error:.{digits}f}"
        )


@dataclasses.dataclass(frozen=True)
class Summary:
    """Steps, cost and regret are among successful trials; the model's work is over all of them."""

    trials: int
    successes: int
    success_interval: tuple[float, float]  # 95%, by Clopper and Pearson
    steps: Estimate
    cost: Estimate
    regret: Estimate | None
    simulated_per_step: float
    statuses: dict[str, int]

    @staticmethod
    def of(table: np.ndarray) -> "Summary":
        """Summarises a table of trials."""
        solved = table[table["status"] == Status.GOAL]
        codes, counts = np.unique(table["status"], return_counts=True)
        won, lost = len(solved), len(table) - len(solved)
        low = float(betaincinv(won, lost + 1, 0.025)) if won else 0.0
        high = float(betaincinv(won + 1, lost, 0.975)) if lost else 1.0
        return Summary(
            trials=len(table),
            successes=won,
            success_interval=(low, high),
            steps=Estimate.of(solved["steps"]),
            cost=Estimate.of(solved["cost"]),
            regret=_regret(solved),
            simulated_per_step=float(table["simulated"].sum() / max(table["steps"].sum(), 1)),
            statuses={Status(c).name.lower(): int(n) for c, n in zip(codes, counts, strict=True)},
        )

    @property
    def success(self) -> str:
        """The success rate, never rounded up to 100%."""
        return f"{math.floor(1000 * self.successes / self.trials) / 10:g}%"


def _regret(solved: np.ndarray) -> Estimate | None:
    if "optimal_cost" not in (solved.dtype.names or ()):
        return None
    regrets = solved["cost"] - solved["optimal_cost"]
    return Estimate.of(regrets[np.isfinite(regrets)])


@dataclasses.dataclass(frozen=True)
class Difference:
    """One agent less another, seed by seed. Steps and cost are among the seeds that both solved."""

    both_solved: int
    steps: Estimate
    cost: Estimate
    success: float
    success_interval: tuple[float, float]  # 95%, by Agresti and Min

    @staticmethod
    def of(table: np.ndarray, baseline: np.ndarray) -> "Difference":
        """Compares two tables of the same seeds."""
        won, other_won = table["status"] == Status.GOAL, baseline["status"] == Status.GOAL
        both = won & other_won
        gains, losses = int((won & ~both).sum()), int((other_won & ~both).sum())
        # Half a trial is added to each of the four outcomes, so that the interval is never empty.
        count = len(table) + 2
        margin = 1.96 * math.sqrt(gains + losses + 1 - (gains - losses) ** 2 / count) / count
        middle = (gains - losses) / count
        steps, cost = (
            Estimate.of(table[name][both] - baseline[name][both]) for name in ("steps", "cost")
        )
        interval = max(-1.0, middle - margin), min(1.0, middle + margin)
        return Difference(int(both.sum()), steps, cost, (gains - losses) / len(table), interval)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose columns line up in plain text too."""
    lines = [[cell.replace("|", "\\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
