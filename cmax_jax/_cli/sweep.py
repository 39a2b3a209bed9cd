"""`cmax sweep`: one setting across values and seeds."""

import contextlib
import dataclasses
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import tyro

from cmax_jax._cli import parsing
from cmax_jax._cli.progress import progress_bar
from cmax_jax._cli.selection import Selection, select
from cmax_jax._experiments import plots, results
from cmax_jax._experiments.executor import Executor
from cmax_jax._experiments.plan import Run
from cmax_jax._files import write_atomically


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Selection):
    """Runs the same seeds with each value of one setting."""

    vary: Annotated[str, tyro.conf.arg(metavar="NAME=A,B,C")]
    """The setting and its values. Those of a real-valued setting share one compilation."""

    def varied(self) -> tuple[str, ...]:
        """The one that --vary names."""
        return (self.vary.partition("=")[0].strip().replace("-", "_"),)


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    options, run = select(Options, "sweep", words)
    (name,), (_, equals, listed) = options.varied(), options.vary.partition("=")
    values = [parsing.number("vary", text) for text in listed.split(",")] if equals else []
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"vary takes NAME=A,B,C with finite numbers, got {options.vary!r}")
    with contextlib.redirect_stdout(sys.stderr), progress_bar() as progress:
        executor = Executor(options.machine, progress, regret=options.regret)
        tables = sweep(executor, run, name, values, options.out)
    if not tables:
        return
    text = report(name, tables, options.out and options.out / "sweep")
    if options.json:
        points = [
            {"value": value, **dataclasses.asdict(results.Summary.of(table))}
            for value, table in tables.items()
        ]
        print(json.dumps({"format": 1, "settings": run.describe(), "vary": name, "points": points}))
    else:
        print(text)
        print(f"Compile {executor.compile_seconds:.1f} s, run {executor.run_seconds:.1f} s")


def sweep(
    executor: Executor, run: Run, name: str, values: Sequence[float], out: Path | None
) -> dict[float, np.ndarray]:
    """The trials for each value, in ascending order. Empty on all hosts but the first."""
    runs = {value: run.changed({name: value}) for value in sorted(values)}
    executor.variables = (name,) if isinstance(run.settings[name], float) else ()
    tables = {}
    for value, changed in runs.items():
        label = f"{name}={value:.12g}"
        if (table := executor.execute(changed, out and out / label, label)) is not None:
            tables[value] = table
    executor.variables = ()
    return tables


def report(name: str, tables: dict[float, np.ndarray], stem: Path | None) -> str:
    """A Markdown table. With a stem, it is also written, with a plot and all the trials."""
    summaries = [results.Summary.of(table) for table in tables.values()]
    rows = [
        (
            f"{value:.12g}",
            f"{summary.successes} of {summary.trials}",
            "{:.0%} to {:.0%}".format(*summary.success_interval),
            str(summary.steps),
            str(dataclasses.replace(summary.steps, error=summary.steps.margin)),
        )
        for value, summary in zip(tables, summaries, strict=True)
    ]
    text = results.markdown((name, "Success", "95% interval", "Steps ± s.e.", "95% interval"), rows)
    if stem:
        trials = ({name: v} | row for v, table in tables.items() for row in results.records(table))
        write_atomically(stem.with_suffix(".md"), text)
        write_atomically(stem.with_suffix(".csv"), results.to_csv(trials))
        write_atomically(
            stem.with_suffix(".png"), plots.against_setting(name, [*tables], summaries)
        )
    return text
