"""The flags that choose a domain, an agent and seeds, shared by `run`, `sweep` and `compare`."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import tyro

from cmax_jax._cli import parsing
from cmax_jax._cli.progress import progress_bar
from cmax_jax._experiments.domain import Domain, as_stored, preset_name
from cmax_jax._experiments.executor import Executor
from cmax_jax._experiments.folder import stored_settings
from cmax_jax._experiments.hosts import started
from cmax_jax._experiments.machine import Machine
from cmax_jax._experiments.plan import Run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection:
    """What to run."""

    agent: str = "cmax"
    """One of the domain's agents."""
    preset: str | None = None
    """By default that of --out, or else the domain's first with the agent and the settings."""
    expansions: Annotated[str | None, tyro.conf.arg(metavar="K|all")] = None
    """States expanded in each search."""
    set: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME=VALUE")] = ()
    """Changes one of the preset's settings."""
    max_steps: int | None = None
    """The most moves in a trial. By default the domain's."""
    seeds: int | None = None
    """How many trials to run. By default the domain's number."""
    first_seed: int = 0
    """The seed of the first trial."""
    repeat: int = 1
    """How often each trial does its task, keeping what it has learnt."""
    regret: bool = False
    """Compare each cost with the least possible in the true world."""
    out: Path | None = None
    """A folder for trials, settings and pictures. The same command continues an interrupted run,
    and more --seeds extend it."""
    json: bool = False
    """Print one JSON object instead of a table."""
    machine: Machine = dataclasses.field(default_factory=Machine)

    @contextlib.contextmanager
    def executor(self, **wanted: bool) -> Iterator[Executor]:
        """Joins the cluster, if any. Meanwhile, whatever a domain prints goes to standard error."""
        with (
            started(self.machine) as client,
            contextlib.redirect_stdout(sys.stderr),
            progress_bar() as progress,
        ):
            yield Executor(self.machine, progress, client, regret=self.regret, **wanted)  # type: ignore[arg-type]

    def plan(self, task: parsing.Task, varied: Iterable[str] = (), only_known: bool = False) -> Run:
        """The run. `varied` settings will change; `only_known` skips any that the agent lacks."""
        stored = stored_settings(self.out)
        options, domain = task.build()
        if stored and (former := _former(task, options, domain, stored["options"])):
            options, domain = task.build(**former)
        changes = parsing.changes(self.set, self.expansions, domain.model.num_states)
        preset = self.preset
        if stored:
            domain = as_stored(domain, self.agent, stored["preset"], stored["agent_settings"])
            # A folder keeps its preset, so that a new default does not stop the same command.
            if preset is None and self.agent in domain.presets.get(stored["preset"], ()):
                preset = stored["preset"]
        preset = preset_name(domain, self.agent, preset, [*changes, *varied])
        if self.regret and domain.optimal_cost is None:
            raise ValueError(
                f"regret needs a domain that knows its optimal cost, and {task.name} does not"
            )
        has = domain.presets[preset][self.agent].keywords
        return Run.plan(
            task.name,
            options,
            domain,
            agent=self.agent,
            preset=preset,
            changes={
                name: value for name, value in changes.items() if name in has or not only_known
            },
            max_steps=self.max_steps,
            seeds=self.seeds,
            first_seed=self.first_seed,
            repeat=self.repeat,
            defaults=task.defaults,
        )


def _former(
    task: parsing.Task, options: dict[str, Any], domain: Domain, stored: Sequence[str]
) -> dict[str, Any]:
    """What a stored run had for arguments that were added since, and that the user left out."""
    return {
        name: value
        for name, value in domain.former_options.items()
        if name not in stored and options[name] == task.defaults.get(name)
    }
