"""Plots over many trials. Every interval is a 95% confidence interval."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cmax_jax._experiments.pictures import png
from cmax_jax._experiments.results import Difference, Estimate, Summary, cost_columns
from cmax_jax._search.status import Status


def against_setting(
    name: str, values: Sequence[float | str], summaries: Sequence[Summary]
) -> bytes:
    """Success and steps as one setting varies."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    success, steps = figure.subplots(1, 2, sharex=True)
    numbers = [value for value in values if not isinstance(value, str)]
    places, line = (numbers, "-") if numbers else (list(range(len(values))), "none")
    rates = np.array([100 * s.successes / s.trials for s in summaries])
    bounds = 100 * np.array([s.success_interval for s in summaries]).T
    success.errorbar(places, rates, np.abs(bounds - rates), linestyle=line, marker="o", capsize=3)
    success.set(ylabel="success, %", ylim=(-3, 103))
    means, margins = np.array([(s.steps.mean, s.steps.margin) for s in summaries], float).T
    steps.errorbar(places, means, margins, linestyle=line, marker="o", capsize=3)
    steps.set_ylabel("steps among successes")
    steps.set_ylim(bottom=0)
    for axes in (success, steps):
        axes.set_xlabel(name, parse_math=False)
        axes.grid(alpha=0.3)
        if not numbers:
            axes.set_xticks(places, list(map(str, values)), parse_math=False)
        elif min(numbers) > 0 and max(numbers) > 30 * min(numbers):
            axes.set_xscale("log")
        elif all(float(number).is_integer() for number in numbers):
            axes.locator_params(axis="x", integer=True)
    figure.suptitle(f"{summaries[0].trials} seeds a point, with 95% confidence intervals", size=10)
    return png(figure)


def paired(tables: Mapping[str, np.ndarray]) -> bytes:
    """Each agent's success, and its steps less the first agent's on the seeds that both solved."""
    figure = Figure(figsize=(9, 1.8 + 0.6 * len(tables)), layout="constrained")
    success, steps = figure.subplots(1, 2, sharey=True)
    name, baseline = next(iter(tables.items()))
    for row, table in enumerate(tables.values()):
        summary, difference = Summary.of(table), Difference.of(table, baseline).steps
        rate = 100 * summary.successes / summary.trials
        errors = np.abs(100 * np.array(summary.success_interval)[:, None] - rate)
        success.errorbar(rate, row, xerr=errors, marker="o", capsize=3, color="C0")
        both = (table["status"] == Status.GOAL) & (baseline["status"] == Status.GOAL)
        if row and difference.mean is not None:
            each = (table["steps"] - baseline["steps"])[both][:500]
            steps.plot(
                each, row + np.linspace(-0.25, 0.25, len(each)), ".", color="0.7", markersize=3
            )
            steps.errorbar(
                difference.mean, row, xerr=difference.margin, marker="o", capsize=3, color="C0"
            )
    steps.axvline(0, color="black", linewidth=0.8)
    steps.set_xlabel(f"steps less those of {name}, seed by seed", parse_math=False)
    steps.locator_params(axis="x", integer=True)
    success.set(xlabel="success, %", xlim=(-3, 103), ylim=(len(tables) - 0.5, -0.5))
    success.set_yticks(range(len(tables)), list(tables), parse_math=False)
    figure.suptitle(f"{len(baseline)} seeds, with 95% confidence intervals", size=10)
    return png(figure)


def learning_curves(tables: Mapping[str, np.ndarray], repeats: int) -> bytes:
    """The cost of each repetition, among the trials that finished it.

    Where the optimum is known it is taken off, since instances differ by more than an agent learns.
    """
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, times = figure.subplots(), np.arange(1, repeats + 1)
    known = all(
        "optimal_cost" in (t.dtype.names or ()) and np.isfinite(t["optimal_cost"]).all()
        for t in tables.values()
    )
    for label, table in tables.items():
        columns = [
            table[c] - (table["optimal_cost"] / repeats if known else 0)
            for c in cost_columns(repeats)
        ]
        costs = [Estimate.of(column[np.isfinite(column)]) for column in columns]
        means, margins = np.array([(cost.mean, cost.margin) for cost in costs], float).T
        finished = np.isfinite(columns[-1]).sum()
        axes.plot(times, means, ".-", label=f"{label}: {finished} of {len(table)} finish all")
        axes.fill_between(
            times,
            np.maximum(means - margins, 0 if known else means / 10),
            means + margins,
            alpha=0.2,
        )
    if axes.dataLim.y1 > 10 * max(axes.dataLim.y0, 3):
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_formatter("{x:g}")
    if known:
        axes.set_ylim(bottom=-0.05)
    axes.set(xlabel="repetition", ylabel="cost above the optimum" if known else "cost")
    axes.set_title("Means, with 95% confidence intervals", size=10)
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    return png(figure)


def against_batch(title: str, rows: Sequence[Mapping[str, Any]]) -> bytes:
    """Speed and memory of each domain, from the rows of `cmax bench`."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    columns = {"steps_a_second": "steps a second", "megabytes": "memory, MB"}
    domains = list(dict.fromkeys(row["domain"] for row in rows))
    for axes, (key, label) in zip(figure.subplots(1, 2), columns.items(), strict=True):
        for domain in domains:
            own = [row for row in rows if row["domain"] == domain and row.get(key)]
            axes.plot([row["batch"] for row in own], [row[key] for row in own], marker="o")
        if any(row.get(key) for row in rows):
            axes.set(xscale="log", yscale="log")
        axes.set(xlabel="trials side by side", ylabel=label)
        axes.grid(alpha=0.3)
    for text in figure.legend(axes.lines, domains, loc="outside right center").get_texts():
        text.set_parse_math(False)
    figure.suptitle(title, size=10, parse_math=False)
    return png(figure)
