"""`cmax reproduce`: turns declared experiments into tables and plots.

A declaration is a dict, found through the entry-point group `cmax_jax.experiments`. Its `rows` and
`columns` are lists of dicts whose keys override the experiment's own, one cell for each pair.
"""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tyro

from cmax_jax._arrays import checks
from cmax_jax._cli import parsing, sweep
from cmax_jax._cli.progress import progress_bar
from cmax_jax._experiments import plots, results
from cmax_jax._experiments.domain import Domain, as_stored
from cmax_jax._experiments.executor import Executor
from cmax_jax._experiments.folder import stored_settings
from cmax_jax._experiments.hosts import started
from cmax_jax._experiments.machine import Machine
from cmax_jax._experiments.plan import Run
from cmax_jax._files import write_atomically

Declaration = dict[str, Any]
FIRST_SEED = 1000
"""Settings were chosen on the seeds below this."""


@dataclasses.dataclass(frozen=True)
class Options:
    """Regenerates tables and figures. The same command continues an interrupted run."""

    out: Path
    """The folder for tables, plots and trials."""
    names: tyro.conf.Positional[list[str]] = dataclasses.field(default_factory=list)
    """The experiments to run. All of them by default."""
    quick: bool = False
    """Run a few short trials of each, only to see that everything works."""
    seeds: int | None = None
    """How many trials to run for each cell of a table. The default depends on the experiment."""
    data: Path | None = None
    """A folder with the paper's own instances, to use instead of random ones."""
    machine: Machine = dataclasses.field(default_factory=Machine)


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    options: Options = parsing.parse(Options, words, "cmax reproduce")
    declared: dict[str, Declaration] = {}
    for entry in parsing.installed("cmax_jax.experiments").values():
        declared |= parsing.load(entry)()
    for name in options.names:
        if name not in declared:
            raise ValueError(f"unknown experiment {name!r}: choose from {', '.join(declared)}")
    if options.seeds is not None:
        checks.check_count("seeds", options.seeds)
    if options.data is not None and not options.data.is_dir():
        raise ValueError(f"data must be a folder, got {options.data}")
    domains: dict[str, tuple[dict[str, Any], Domain]] = {}
    with started(options.machine) as client:
        for name in options.names or declared:
            with progress_bar() as progress:
                executor = Executor(
                    options.machine, progress, client, regret=True, optimize=not options.quick
                )
                text = _Experiment(name, declared[name], options, executor, domains).run()
            write_atomically(options.out / f"{name}.md", text)
            print(text, flush=True)


@dataclasses.dataclass(frozen=True)
class _Experiment:
    name: str
    declared: Declaration
    options: Options
    executor: Executor
    domains: dict[str, tuple[dict[str, Any], Domain]]

    def run(self) -> str:
        declared = self.declared | self._shortcuts()
        stem = self.options.out / self.name
        run = self._plan(declared, stem)
        if "vary" in declared:
            ((setting, values),) = declared["vary"].items()
            tables = sweep.sweep(self.executor, run, setting, values, stem)
            body = sweep.report(setting, tables, stem)
        else:
            body = self._table(declared, stem)
        return (
            f"### {declared['title']}\n\n{body}\nSeeds from {run.seeds[0]}, at most "
            f"{run.max_steps:,} steps. Steps are mean ± standard error among successes.\n"
        )

    def _shortcuts(self) -> Declaration:
        return self.declared.get("quick", {}) if self.options.quick else {}

    def _table(self, declared: Declaration, stem: Path) -> str:
        columns, cells = declared.get("columns", [{"name": "Steps"}]), {}
        columns = columns[-1:] if self.options.quick else columns
        for row in declared["rows"]:
            for column in columns:
                cell = declared | column | row | self._shortcuts()
                cells[row["name"], column["name"]] = self._cell(
                    cell, stem / _slug(row) / _slug(column)
                )
        lines = []
        for row in declared["rows"]:
            if "paper" in row:
                lines.append([f"{row['name']}, paper", *(row["paper"][c["name"]] for c in columns)])
            lines.append([row["name"], *(cells[row["name"], c["name"]][0] for c in columns)])
        trials = (
            {"row": row, "column": column} | record
            for (row, column), (_, table) in cells.items()
            for record in results.records(table)
        )
        write_atomically(stem.with_suffix(".csv"), results.to_csv(trials))
        if declared.get("repeat", 1) > 1:
            curves = {row: table for (row, _), (_, table) in cells.items()}
            write_atomically(
                stem.with_suffix(".png"), plots.learning_curves(curves, declared["repeat"])
            )
        return results.markdown(["", *(column["name"] for column in columns)], lines)

    def _cell(self, cell: Declaration, folder: Path) -> tuple[str, np.ndarray]:
        """A cell's text and its trials."""
        run, note = self._plan(cell, folder), ""
        if "best_of" in cell:
            ((setting, values),) = cell["best_of"].items()
            tables = sweep.sweep(self.executor, run, setting, values, folder)
            best = min(tables, key=lambda value: tables[value]["steps"].mean())
            table, note = tables[best], f" ({setting} {best:g})"
        else:
            table = self.executor.execute(run, folder, str(folder.relative_to(self.options.out)))
        summary = results.Summary.of(table)
        regret = f", regret {summary.regret}" if summary.regret and summary.successes else ""
        return f"{summary.steps}, {summary.success} of {summary.trials}{regret}{note}", table

    def _plan(self, cell: Declaration, folder: Path) -> Run:
        given = dict(cell.get("options", {}))
        if self.options.data:
            given |= {key: self.options.data / file for key, file in cell.get("data", {}).items()}
        defaults, stored = parsing.defaults_of(cell["domain"]), stored_settings(folder)
        # A folder keeps the options that an earlier declaration gave it.
        for name, value in stored["options"].items() if stored else ():
            if isinstance(value, bool | int | float) and value != defaults.get(name, value):
                given.setdefault(name, value)
        # One domain for all its cells, so that its simulator is traced once.
        identity = repr((cell["domain"], given))
        if identity not in self.domains:
            self.domains[identity] = given, parsing.build_domain(cell["domain"], given)
        options, domain = self.domains[identity]
        if stored:
            agent = cell.get("agent", "cmax")
            domain = as_stored(domain, agent, stored["preset"], stored["agent_settings"])
        seeds = self.options.seeds or cell["seeds"]
        return Run.plan(
            cell["domain"],
            options,
            domain,
            agent=cell.get("agent", "cmax"),
            preset=cell.get("preset", "paper"),
            changes=cell.get("settings", {}),
            max_steps=cell.get("max_steps"),
            seeds=min(seeds, domain.num_instances or seeds),
            first_seed=0 if domain.num_instances else FIRST_SEED,
            repeat=cell.get("repeat", 1),
            defaults=defaults,
        )


def _slug(part: Declaration) -> str:
    return re.sub(r"[^a-z0-9+.]+", "-", part["name"].lower()).strip("-")
