"""Plots over many trials. Every interval is a 95% confidence interval."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from cmax_jax._experiments.pictures import png
from cmax_jax._experiments.results import Estimate, Summary, cost_columns


def against_setting(name: str, values: Sequence[float], summaries: Sequence[Summary]) -> bytes:
    """Success and steps as one setting varies."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    success, steps = figure.subplots(1, 2, sharex=True)
    rates = np.array([100 * s.successes / s.trials for s in summaries])
    bounds = 100 * np.array([s.success_interval for s in summaries]).T
    success.errorbar(values, rates, np.abs(bounds - rates), marker="o", capsize=3)
    success.set(ylabel="success, %", ylim=(-3, 103))
    means, margins = np.array([(s.steps.mean, s.steps.margin) for s in summaries], float).T
    steps.errorbar(values, means, margins, marker="o", capsize=3)
    steps.set_ylabel("steps among successes")
    steps.set_ylim(bottom=0)
    for axes in (success, steps):
        axes.set_xlabel(name, parse_math=False)
        axes.grid(alpha=0.3)
        if min(values) > 0 and max(values) > 30 * min(values):
            axes.set_xscale("log")
    figure.suptitle(f"{summaries[0].trials} seeds a point, with 95% confidence intervals", size=10)
    return png(figure)


def learning_curves(tables: Mapping[str, np.ndarray], repeats: int) -> bytes:
    """The cost of each repetition, among the trials that finished it."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, times = figure.subplots(), np.arange(1, repeats + 1)
    for label, table in tables.items():
        costs = [Estimate.of(table[c][np.isfinite(table[c])]) for c in cost_columns(repeats)]
        means, margins = np.array([(cost.mean, cost.margin) for cost in costs], float).T
        finished = np.isfinite(table[cost_columns(repeats)[-1]]).sum()
        axes.plot(times, means, ".-", label=f"{label}: {finished} of {len(table)} finish all")
        axes.fill_between(
            times, np.maximum(means - margins, means / 10), means + margins, alpha=0.2
        )
    table = next(iter(tables.values()))
    if "optimal_cost" in (table.dtype.names or ()):
        optimal = table["optimal_cost"].mean() / repeats
        axes.axhline(optimal, color="black", linestyle=":", label="true optimum")
    if axes.dataLim.y0 > 0 and axes.dataLim.y1 > 10 * axes.dataLim.y0:
        axes.set_yscale("log")
    axes.set(xlabel="repetition", ylabel="cost, with 95% confidence interval")
    axes.grid(alpha=0.3)
    axes.legend()
    return png(figure)
