"""`cmax run`: one agent on one domain."""

import dataclasses
import json
import operator
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cmax_jax._cli import parsing
from cmax_jax._cli.selection import Selection
from cmax_jax._experiments import results
from cmax_jax._experiments.executor import Executor
from cmax_jax._experiments.plan import Run
from cmax_jax._files import write_atomically
from cmax_jax._robot.readings import to_json
from cmax_jax._search.status import MOSTLY_WRONG, Status, is_mostly_wrong


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Selection):
    """Runs one agent on one domain over many seeds."""

    animate: bool = False
    """Also write the first trial as a GIF under --out."""
    record: bool = False
    """With --json, also print each trial's goal and the states that it visited."""


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    options, task = parsing.parse_command(Options, "run", words)
    if options.animate and not options.out:
        raise ValueError("animate needs --out, a folder for the GIF")
    if options.record and (not options.json or options.machine.is_cluster):
        raise ValueError("record needs --json, and does not work on a cluster")
    with options.executor(animate=options.animate, record=options.record) as executor:
        run = options.plan(task)
        if options.json and run.domain.about:
            print(run.domain.about)
        table = executor.execute(run, options.out)
    if count := int(is_mostly_wrong(table["steps"], table["wrong_moves"]).sum()):
        warnings.warn(f"in {count} of {len(table)} trials {MOSTLY_WRONG}", stacklevel=1)
    if options.out and run.repeats > 1:
        from cmax_jax._experiments import plots  # matplotlib is slow to import

        write_atomically(
            options.out / "learning.png", plots.learning_curves({run.agent: table}, run.repeats)
        )
    if options.json:
        _print_json(run, table, executor)
    else:
        _print_summary(run, table, executor)
        if options.out:
            print(f"{'Files':<16}{options.out}")


def _print_json(run: Run, table: np.ndarray, executor: Executor) -> None:
    head = {
        "format": 1,
        "settings": run.describe(),
        "summary": dataclasses.asdict(results.Summary.of(table)),
        "compile_seconds": executor.compile_seconds,
        "run_seconds": executor.run_seconds,
    }
    # The trials are streamed: as Python objects, millions would take gigabytes.
    sys.stdout.write(json.dumps(head)[:-1] + ', "trials": [')
    goal_of = jax.jit(lambda seed: run.domain.make_trial(seed).goal)
    for position, record in enumerate(results.records(table)):
        if reason := run.domain.invalid.get(record["seed"]):
            record["reason"] = reason
        elif executor.record:
            record["goal"] = to_json(run.domain.write_state(goal_of(np.int32(record["seed"]))))
            record["states"] = _one_by_one(executor.paths[record["seed"]], run.domain.write_state)
        sys.stdout.write((", " if position else "") + json.dumps(record))
    sys.stdout.write("]}\n")


def _one_by_one(states: Any, write: Callable[[Any], Any]) -> list[Any]:
    """In JSON's types. A state that is not finite, which ends a trial, has nulls."""
    count = len(jax.tree.leaves(states)[0])
    each = [to_json(write(jax.tree.map(operator.itemgetter(row), states))) for row in range(count)]
    return json.loads(json.dumps(each), parse_constant=lambda _: None)


def _print_summary(run: Run, table: np.ndarray, executor: Executor) -> None:
    summary = results.Summary.of(table)
    print(
        f"{run.domain_name}: {run.agent}, {run.preset} preset, "
        f"seeds {run.seeds[0]} to {run.seeds[-1]}"
    )
    rows = {
        **({"Task": run.domain.about} if run.domain.about else {}),
        "Settings": " ".join(f"{name}={value:g}" for name, value in run.settings.items()),
        "Success": f"{summary.successes} of {summary.trials} ({summary.success})",
        "Steps": f"{summary.steps}  (mean ± standard error among successes)",
        "Cost": str(summary.cost),
        **({"Regret": _regret(summary, table)} if summary.regret else {}),
        **({"First, last": _first_and_last(table, run.repeats)} if run.repeats > 1 else {}),
        "Simulated": f"{summary.simulated_per_step:.1f} transitions a step",
        "Compile time": f"{executor.compile_seconds:.1f} s",
        "Run time": f"{executor.run_seconds:.1f} s",
    }
    if executor.resumed:
        rows["Read back"] = f"{executor.resumed} trials finished earlier"
    for name, count in summary.statuses.items():
        if name != "goal":
            rows[name] = f"{count}. {Status[name.upper()].advice}"
    reasons = [reason for seed, reason in run.domain.invalid.items() if seed in run.seeds]
    if reasons:
        shown = reasons[:5] + ["…"] * (len(reasons) > 5)
        rows["invalid"] += "".join(f"\n{reason}" for reason in shown)
    for name, text in rows.items():
        lines = [
            part
            for line in text.splitlines()
            for part in textwrap.wrap(line, 104, break_long_words=False, break_on_hyphens=False)
        ]
        print(f"{name:<16}" + ("\n" + " " * 16).join(lines))


def _regret(summary: results.Summary, table: np.ndarray) -> str:
    unknown = int(np.isnan(table["optimal_cost"]).sum())
    return str(summary.regret) + f"  (the optimum of {unknown} trials is not known)" * bool(unknown)


def _first_and_last(table: np.ndarray, repeats: int) -> str:
    first, last = (table[results.cost_columns(repeats)[end]] for end in (0, -1))
    means = (results.Estimate.of(costs[np.isfinite(costs)]) for costs in (first, last))
    return "{}, {}  (cost of one repetition)".format(*means)
