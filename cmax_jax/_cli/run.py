"""`cmax run`: one agent on one domain."""

import contextlib
import dataclasses
import json
import sys
from collections.abc import Sequence

import numpy as np

from cmax_jax._cli.progress import progress_bar
from cmax_jax._cli.selection import Selection, select
from cmax_jax._experiments import results
from cmax_jax._experiments.executor import Executor
from cmax_jax._experiments.plan import Run
from cmax_jax._files import write_atomically
from cmax_jax._search.status import Status


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Selection):
    """Runs one agent on one domain over many seeds."""

    animate: bool = False
    """Also write the first trial as a GIF under --out."""


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    options, run = select(Options, "run", words)
    if options.animate and not options.out:
        raise ValueError("animate needs --out, a folder for the GIF")
    with contextlib.redirect_stdout(sys.stderr), progress_bar() as progress:
        executor = Executor(
            options.machine, progress, animate=options.animate, regret=options.regret
        )
        table = executor.execute(run, options.out)
    if table is None:
        return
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
    for position, record in enumerate(results.records(table)):
        sys.stdout.write((", " if position else "") + json.dumps(record))
    sys.stdout.write("]}\n")


def _print_summary(run: Run, table: np.ndarray, executor: Executor) -> None:
    summary = results.Summary.of(table)
    print(
        f"{run.domain_name}: {run.agent}, {run.preset} preset, "
        f"seeds {run.seeds[0]} to {run.seeds[-1]}"
    )
    rows = {
        "Success": f"{summary.successes} of {summary.trials} ({summary.success})",
        "Steps": f"{summary.steps}  (mean ± standard error among successes)",
        "Cost": str(summary.cost),
        **({"Regret": str(summary.regret)} if summary.regret else {}),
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
    for name, text in rows.items():
        print(f"{name:<16}{text}")


def _first_and_last(table: np.ndarray, repeats: int) -> str:
    first, last = (table[results.cost_columns(repeats)[end]] for end in (0, -1))
    means = (results.Estimate.of(costs[np.isfinite(costs)]) for costs in (first, last))
    return "{}, {}  (cost of one repetition)".format(*means)
