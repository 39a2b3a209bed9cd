"""Carries out runs: shows progress, stores finished chunks, and continues interrupted ones."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.lib.recfunctions import append_fields
from rich.progress import Progress

from cmax_jax._experiments import results
from cmax_jax._experiments.folder import RunFolder
from cmax_jax._experiments.machine import Machine
from cmax_jax._experiments.plan import Run
from cmax_jax._experiments.sharded import ShardedRunner, Snapshot
from cmax_jax._files import write_atomically
from cmax_jax._search.status import Status


@dataclasses.dataclass
class Executor:
    """Runs experiments on a machine. Runs that differ only in `variables` compile once."""

    machine: Machine
    progress: Progress
    variables: tuple[str, ...] = ()
    animate: bool = False
    regret: bool = False
    optimize: bool = True
    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    resumed: int = 0
    _compiled: tuple[Any, ShardedRunner] | None = None

    def execute(self, run: Run, out: Path | None, label: str = "trials") -> np.ndarray | None:
        """The run's trials in seed order. With several hosts, only the first gets them."""
        folder = RunFolder(out, run.describe()) if out else None
        # Chunks depend on the seeds alone, so any machine can continue what another began.
        size = int(np.clip(len(run.seeds) // 64, 1, 1024))
        chunks = np.split(np.array(run.seeds), range(size, len(run.seeds), size))
        tables = [folder.load(chunk) if folder else None for chunk in chunks]
        if out and self.animate and not (out / "trial.gif").exists():
            tables[0] = None  # moves are not stored, so the first trial has to run again
        self.resumed += sum(len(table) for table in tables if table is not None)
        mine = range(self.machine.host, len(chunks), self.machine.hosts)
        pending = [number for number in mine if tables[number] is None]

        def keep(number: int, table: np.ndarray) -> None:
            tables[number] = table
            if folder:
                folder.save(table)

        if pending:
            self._run_chunks(run, {n: chunks[n] for n in pending}, folder, label, keep)
        if self.machine.host > 0:
            return None
        for number, chunk in enumerate(chunks):
            while folder and tables[number] is None:  # another host is still at work on it
                time.sleep(0.1)
                tables[number] = folder.load(chunk)
        whole = np.concatenate([table for table in tables if table is not None])
        if self.regret and run.domain.optimal_cost:
            optimal = run.repeats * _optimal_costs(run.domain.optimal_cost, run.seeds)
            whole = append_fields(whole, "optimal_cost", optimal, usemask=False)
        if folder:
            folder.finish(whole)
        return whole

    def _run_chunks(
        self,
        run: Run,
        chunks: dict[int, np.ndarray],
        folder: RunFolder | None,
        label: str,
        keep: Callable[[int, np.ndarray], None],
    ) -> None:
        seeds = np.concatenate(list(chunks.values()))
        runner = self._runner(run, folder is not None, label)
        if folder:
            folder.create()
        task = self.progress.add_task(label, total=len(seeds))
        began, table = time.perf_counter(), results.blank(len(seeds), run.repeats)
        to_draw = folder if 0 in chunks else None
        for snapshot in runner.run(seeds, run.settings):
            first = int(np.searchsorted(seeds, snapshot.seeds[0]))
            results.fill(table[first : first + len(snapshot.seeds)], *snapshot[:2])
            # Before the first chunk is stored, so that a continued run never lacks its picture.
            if to_draw and snapshot.first_trajectory is not None:
                drawing_began = time.perf_counter()
                self._draw(run, snapshot, to_draw.path)
                began, to_draw = began + time.perf_counter() - drawing_began, None
            ended = table["status"] != Status.RUNNING
            for number, chunk in list(chunks.items()):
                first = int(np.searchsorted(seeds, chunk[0]))
                if ended[first : first + len(chunk)].all():
                    keep(number, table[first : first + len(chunks.pop(number))])
            self.progress.update(task, completed=int(ended.sum()))
        self.run_seconds += time.perf_counter() - began

    def _runner(self, run: Run, record: bool, label: str) -> ShardedRunner:
        fixed = {name: value for name, value in run.settings.items() if name not in self.variables}
        identity = dataclasses.replace(run, settings=fixed), record
        if self._compiled is None or self._compiled[0] != identity:
            runner = ShardedRunner(
                run.domain,
                run.recipe(),
                max_steps=run.max_steps,
                num_seeds=-(-len(run.seeds) // self.machine.hosts),
                repeats=run.repeats,
                variables=self.variables,
                record=record,
                devices=self.machine.devices,
                lanes=self.machine.lanes,
                memory=math.ceil(self.machine.memory * 1e9) if self.machine.memory else None,
                identity=run.identity(),
            )
            task = self.progress.add_task(f"{label}: compiling", total=None)
            try:
                runner.compile(self.optimize)
            finally:
                self.progress.remove_task(task)
            self.compile_seconds += runner.compile_seconds
            self._compiled = identity, runner
        return self._compiled[1]

    def _draw(self, run: Run, snapshot: Snapshot, folder: Path) -> None:
        from cmax_jax._experiments.pictures import Scene  # matplotlib is slow to import

        assert snapshot.first_trajectory is not None
        scene = Scene(run.domain, run.seeds[0], snapshot.first_trajectory, run.settings)
        status = Status(int(snapshot.outcomes.status[0])).name.lower().replace("_", " ")
        ending = f"{status} after {snapshot.outcomes.steps[0]} moves"
        title = f"{run.agent}, seed {run.seeds[0]}: {'first time' if run.repeats > 1 else ending}"
        write_atomically(folder / "trial.png", scene.picture(title))
        if self.animate:
            write_atomically(folder / "trial.gif", scene.animation())


@functools.lru_cache(maxsize=8)
def _optimal_costs(optimal_cost: Callable[[jax.Array], Any], seeds: range) -> np.ndarray:
    return np.array(jax.lax.map(optimal_cost, np.array(seeds, np.int32)), float)
