"""One agent on one domain over a range of seeds: planned, run, resumed and stored."""

import dataclasses
import difflib
import functools
import hashlib
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.progress import Progress

from cmax_jax._cli.machine import Machine
from cmax_jax._core import checks
from cmax_jax._core.status import Status
from cmax_jax._files import write_atomically
from cmax_jax._run import results
from cmax_jax._run.domain import Domain, preset_name, settings_of
from cmax_jax._run.folder import RunFolder
from cmax_jax._run.sharded import ShardedRunner, Snapshot

MAX_SEEDS = 10_000_000
_LAST_SEED = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Run:
    """Everything that decides a run's results."""

    domain_name: str
    options: Mapping[str, Any]
    domain: Domain
    agent: str
    preset: str
    settings: Mapping[str, float]
    max_steps: int
    seeds: range

    @staticmethod
    def plan(
        domain_name: str,
        options: Mapping[str, Any],
        domain: Domain,
        *,
        agent: str,
        preset: str | None,
        changes: Mapping[str, float],
        max_steps: int | None,
        seeds: int | None,
        first_seed: int,
    ) -> "Run":
        """Fills in the domain's defaults, and refuses what makes no sense."""
        preset = preset_name(domain, agent, preset)
        max_steps = domain.max_steps if max_steps is None else max_steps
        checks.check_count("max_steps", max_steps, least=0)
        available = domain.num_instances or _LAST_SEED + 1
        checks.check_count("first_seed", first_seed, least=0, most=available - 1)
        if seeds is None:
            seeds = min(domain.seeds or domain.num_instances or 10, available - first_seed)
        checks.check_count("seeds", seeds, most=min(MAX_SEEDS, available - first_seed))
        settings = settings_of(domain.recipe(agent, preset))
        chosen = range(first_seed, first_seed + seeds)
        run = Run(domain_name, options, domain, agent, preset, settings, max_steps, chosen)
        return run.changed(changes)

    def changed(self, changes: Mapping[str, float]) -> "Run":
        """The same run with other settings for the agent."""
        settings = dict(self.settings)
        for name, value in changes.items():
            if name not in settings:
                close = difflib.get_close_matches(name, settings, n=1)
                hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(settings)}"
                raise ValueError(f"the agent {self.agent} has no setting {name!r} here; {hint}")
            kind = type(settings[name])
            if kind is not float and not float(value).is_integer():
                raise ValueError(f"{name} must be a whole number, got {value}")
            settings[name] = kind(value)
        run = dataclasses.replace(self, settings=settings)
        run.recipe()()
        return run

    def recipe(self) -> functools.partial[Any]:
        """Builds the agent."""
        return functools.partial(self.domain.recipe(self.agent, self.preset), **self.settings)

    def describe(self) -> dict[str, Any]:
        """The run as JSON holds it."""
        return {
            "domain": self.domain_name,
            "options": {name: _plain(value) for name, value in self.options.items()},
            "agent": self.agent,
            "preset": self.preset,
            "agent_settings": {name: _plain(value) for name, value in self.settings.items()},
            "max_steps": self.max_steps,
            "first_seed": self.seeds.start,
            "seeds": len(self.seeds),
            "x64": bool(jax.config.read("jax_enable_x64")),
        }


@dataclasses.dataclass
class Executor:
    """Runs experiments on a machine. Runs that differ only in `variables` compile once."""

    machine: Machine
    progress: Progress
    variables: tuple[str, ...] = ()
    animate: bool = False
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
        task = self.progress.add_task(f"{label}: compiling", total=len(seeds))
        runner = self._runner(run, record=folder is not None)
        if folder:
            folder.create()
        self.progress.update(task, description=label)
        began, table = time.perf_counter(), np.zeros(len(seeds), results.COLUMNS)
        to_draw = folder if 0 in chunks else None
        for snapshot in runner.run(seeds, run.settings):
            first = int(np.searchsorted(seeds, snapshot.seeds[0]))
            table[first : first + len(snapshot.seeds)] = results.from_outcomes(*snapshot[:2])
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

    def _runner(self, run: Run, record: bool) -> ShardedRunner:
        fixed = {name: value for name, value in run.settings.items() if name not in self.variables}
        identity = dataclasses.replace(run, settings=fixed), record
        if self._compiled is None or self._compiled[0] != identity:
            runner = ShardedRunner(
                run.domain,
                run.recipe(),
                max_steps=run.max_steps,
                num_seeds=-(-len(run.seeds) // self.machine.hosts),
                variables=self.variables,
                record=record,
                devices=self.machine.devices,
                lanes=self.machine.lanes,
                memory=self.machine.memory and int(self.machine.memory * 1e9),  # type: ignore[arg-type]
            )
            runner.compile()
            self.compile_seconds += runner.compile_seconds
            self._compiled = identity, runner
        return self._compiled[1]

    def _draw(self, run: Run, snapshot: Snapshot, folder: Path) -> None:
        from cmax_jax._run.pictures import Scene  # matplotlib is slow to import

        assert snapshot.first_trajectory is not None
        scene = Scene(run.domain, run.seeds[0], snapshot.first_trajectory, run.settings)
        status = Status(snapshot.outcomes.status[0]).name.lower().replace("_", " ")
        title = f"{run.agent}, seed {run.seeds[0]}: {status} after {snapshot.outcomes.steps[0]} moves"
        write_atomically(folder / "trial.png", scene.picture(title))
        if self.animate:
            write_atomically(folder / "trial.gif", scene.animation())


def _plain(value: Any) -> Any:
    """A setting in JSON's types. A file counts by its content, since its name may be reused."""
    if isinstance(value, Path) and value.is_file():
        with value.open("rb") as file:
            return {"name": value.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, bool | int | float | str | None) else str(value)
