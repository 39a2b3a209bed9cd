"""Carries out runs: shows progress, stores finished chunks, and continues interrupted ones."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.lib.recfunctions import append_fields
from rich.progress import Progress

from cmax_jax._arrays.types import State
from cmax_jax._experiments import films, results
from cmax_jax._experiments.cluster import ClusterRunner
from cmax_jax._experiments.folder import RunFolder
from cmax_jax._experiments.machine import Machine
from cmax_jax._experiments.plan import Run
from cmax_jax._experiments.sharded import ShardedRunner, Snapshot
from cmax_jax._files import write_atomically
from cmax_jax._search.status import MADE_ROOM, Status
from cmax_jax._stored.identity import is_bundled


@dataclasses.dataclass
class Executor:
    """Runs experiments on a machine. Runs that differ only in `variables` compile once."""

    machine: Machine
    progress: Progress
    client: Any = None  # of Dask, if its workers are to run the trials
    variables: tuple[str, ...] = ()
    animate: bool = False
    record: bool = False
    regret: bool = False
    optimize: bool = True
    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    resumed: int = 0
    paths: dict[int, State] = dataclasses.field(default_factory=dict)
    """With `record`, the states of each seed's first repetition."""
    _compiled: tuple[Any, ShardedRunner | ClusterRunner] | None = None

    def execute(self, run: Run, out: Path | None, label: str = "trials") -> np.ndarray:
        """The run's trials in seed order."""
        folder = RunFolder(out, run, lambda: self._digest(run)) if out else None
        seeds = np.array(run.seeds)
        # Moves are not stored, so a trial whose moves are wanted has to run again.
        stored = folder.load() if folder and not self.record else results.blank(0, run.repeats)
        first = next((seed for seed in run.seeds if seed not in run.domain.invalid), None)
        size = int(np.clip(len(seeds) // 64, 1, 1024))
        if out and self.animate and first is not None and not (out / "trial.gif").exists():
            stored = stored[(stored["seed"] - seeds[0]) // size != (first - seeds[0]) // size]
        self.resumed += len(stored)
        tables = [stored, _invalid_trials(run)]
        due = ~np.isin(seeds, np.concatenate([table["seed"] for table in tables]))
        # Chunks depend on the seeds alone, so any machine can continue what another began.
        starts = range(0, len(seeds), size)
        chunks = [seeds[at : at + size][due[at : at + size]] for at in starts]

        def keep(table: np.ndarray) -> None:
            tables.append(table)
            if folder:
                folder.save(table)

        if chunks := [chunk for chunk in chunks if len(chunk)]:
            self._run_chunks(run, chunks, first, folder, label, keep)
        elif folder and not len(stored):
            folder.create()
        whole = _merged(tables)
        if self.regret and run.domain.optimal_cost:
            optimal = run.repeats * _optimal_costs(run.domain.optimal_cost, run.seeds)
            whole = append_fields(whole, "optimal_cost", optimal, usemask=False)
        whole = results.in_unit(whole, run.domain.cost_unit)
        if folder:
            folder.finish(whole)
        return whole

    def _run_chunks(
        self,
        run: Run,
        chunks: list[np.ndarray],
        first_seed: int | None,
        folder: RunFolder | None,
        label: str,
        keep: Callable[[np.ndarray], None],
    ) -> None:
        seeds = np.concatenate(chunks)
        runner = self._runner(run, folder is not None, label)
        if folder:
            folder.create(runner.device if isinstance(runner, ClusterRunner) else None)
        task = self.progress.add_task(label, total=len(seeds))
        began, table = time.perf_counter(), results.blank(len(seeds), run.repeats)
        to_draw = folder if seeds[0] == first_seed else None
        waiting = dict(enumerate(chunks))
        for snapshot in runner.run(seeds, run.settings):
            results.fill(table[snapshot.offset :][: len(snapshot.seeds)], *snapshot[:2])
            # Before the first chunk is stored, so that a continued run never lacks its picture.
            if to_draw and snapshot.first is not None:
                drawing_began = time.perf_counter()
                self._draw(run, snapshot, to_draw.path)
                began, to_draw = began + time.perf_counter() - drawing_began, None
            if snapshot.outcomes.made_room is not None and snapshot.outcomes.made_room.any():
                warnings.warn(MADE_ROOM, stacklevel=1)
            if snapshot.paths:
                self._keep_paths(snapshot.seeds, *snapshot.paths)
            ended = table["status"] != Status.RUNNING
            for number, chunk in list(waiting.items()):
                first = int(np.searchsorted(seeds, chunk[0]))
                if ended[first : first + len(chunk)].all():
                    keep(table[first : first + len(waiting.pop(number))])
            self.progress.update(task, completed=int(ended.sum()))
        self.run_seconds += time.perf_counter() - began

    def _keep_paths(self, seeds: np.ndarray, states: State, moves: np.ndarray) -> None:
        for row, seed in enumerate(seeds.tolist()):
            part = row, slice(moves[row] + 1)
            self.paths[seed] = jax.tree.map(lambda leaf, part=part: leaf[part].copy(), states)

    def _digest(self, run: Run) -> str | None:
        """That of the program for one trial, which no number of seeds, lanes or devices changes."""
        if is_bundled(run.domain_name):  # its arguments and files say all about it
            return None
        sizes: dict[str, Any] = self.machine.sizes() | {"num_seeds": 1, "lanes": 1, "devices": 1}
        return ShardedRunner(
            run.domain, run.recipe(), max_steps=run.max_steps, repeats=run.repeats, **sizes
        ).digest()

    def _runner(self, run: Run, record: bool, label: str) -> ShardedRunner | ClusterRunner:
        fixed = {name: value for name, value in run.settings.items() if name not in self.variables}
        identity = dataclasses.replace(run, settings=fixed), record
        if self._compiled is None or self._compiled[0] != identity:
            make_runner = functools.partial(
                ShardedRunner,
                run.domain,
                run.recipe(),
                max_steps=run.max_steps,
                num_seeds=len(run.seeds),
                repeats=run.repeats,
                variables=self.variables,
                record=record,
                record_all=self.record,
                identity=run.identity(),
            )
            runner = (
                make_runner(**self.machine.sizes())
                if self.client is None
                else ClusterRunner(self.client, self.machine, make_runner)
            )
            what = f"the {run.agent} agent ({run.preset} preset) and the world of {run.domain_name}"
            task = self.progress.add_task(f"{label}: preparing the program", total=None)

            def announce() -> None:
                self.progress.console.print(f"Compiling {what}.", markup=False, soft_wrap=True)
                self.progress.update(task, description=f"{label}: compiling")

            try:
                runner.compile(self.optimize, announce)
            finally:
                self.progress.remove_task(task)
            self.compile_seconds += runner.compile_seconds
            self._compiled = identity, runner
        return self._compiled[1]

    def _draw(self, run: Run, snapshot: Snapshot, folder: Path) -> None:
        from cmax_jax._experiments.pictures import Scene  # matplotlib is slow to import

        assert snapshot.first is not None
        seed = int(snapshot.seeds[0])
        scene = Scene(run.domain, snapshot.first.trial(), snapshot.first.whole(), run.settings)
        title = films.title_of(run, seed, snapshot.outcomes)
        write_atomically(folder / "trial.png", scene.picture(title))
        films.store(folder, run, seed, scene.trial, scene.trajectory, title)
        if self.animate:
            write_atomically(folder / "trial.gif", scene.animation())


def _invalid_trials(run: Run) -> np.ndarray:
    seeds = sorted(seed for seed in run.domain.invalid if seed in run.seeds)
    table = results.blank(len(seeds), run.repeats)
    table["seed"], table["status"] = seeds, Status.INVALID
    for name in results.cost_columns(run.repeats):
        table[name] = np.nan
    return table


def _merged(tables: list[np.ndarray]) -> np.ndarray:
    table = np.concatenate(tables)
    return table[np.unique(table["seed"], return_index=True)[1]]


@functools.lru_cache(maxsize=8)
def _optimal_costs(optimal_cost: Callable[[jax.Array], Any], seeds: range) -> np.ndarray:
    return np.array(jax.lax.map(optimal_cost, np.array(seeds, np.int32)), float)
