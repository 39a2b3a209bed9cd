"""The flags that choose a domain, an agent and seeds, shared by `run` and `sweep`."""

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, TypeVar

import tyro

from cmax_jax._cli import parsing
from cmax_jax._experiments.domain import Domain, as_stored, preset_name
from cmax_jax._experiments.folder import stored_preset
from cmax_jax._experiments.machine import Machine
from cmax_jax._experiments.plan import Run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection:
    """What to run."""

    agent: str = "cmax"
    """cmax, rtaa, q-learning, model-nn, model-knn, true-model, cmax++ or adaptive."""
    preset: str | None = None
    """tuned or paper. By default that of --out, or else the first with the agent and settings."""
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
    """A folder for trials, settings and pictures. The same command continues an interrupted run."""
    json: bool = False
    """Print one JSON object instead of a table."""
    machine: Machine = dataclasses.field(default_factory=Machine)

    def varied(self) -> tuple[str, ...]:
        """The settings that the command itself will change."""
        return ()


Chosen = TypeVar("Chosen", bound=Selection)


def select(kind: type[Chosen], command: str, words: Sequence[str]) -> tuple[Chosen, Run]:
    """Parses `DOMAIN [flags]`, prepares the machine, and plans the run."""
    name = words[0] if words and not words[0].startswith("-") else None
    program = f"cmax {command} {name or 'DOMAIN'}"
    if {"-h", "--help"} & {*words}:
        if name:
            with contextlib.suppress(SystemExit):
                parsing.parse_options(parsing.find_domain(name), ["--help"], program)
        parsing.parse(kind, ["--help"], program)
    if name is None:
        domains = ", ".join(sorted(parsing.installed("cmax_jax.domains")))
        raise ValueError(f"name a domain first: {domains}, or module:function")

    chosen, rest = parsing.parse(kind, words[1:], program, return_unknown_args=True)
    chosen.machine.check(chosen.out)
    chosen.machine.prepare()
    with contextlib.redirect_stdout(sys.stderr):
        options = parsing.parse_options(parsing.find_domain(name), rest, program)
        domain = parsing.build_domain(name, options)
        changes = _changes(chosen, domain.model.num_states)
        stored = stored_preset(chosen.out) if chosen.out else None
        domain = as_stored(domain, chosen.agent, *stored) if stored else domain
        run = Run.plan(
            name,
            options,
            domain,
            agent=chosen.agent,
            preset=_preset(chosen, domain, changes, stored[0] if stored else None),
            changes=changes,
            max_steps=chosen.max_steps,
            seeds=chosen.seeds,
            first_seed=chosen.first_seed,
            repeat=chosen.repeat,
        )
    if chosen.regret and domain.optimal_cost is None:
        raise ValueError(f"regret needs a domain that knows its optimal cost, and {name} does not")
    return chosen, run


def _preset(
    chosen: Selection, domain: Domain, changes: dict[str, float], stored: str | None
) -> str:
    # A folder keeps its preset, so that a new default does not stop the same command continuing.
    fits = stored is not None and chosen.agent in domain.presets.get(stored, ())
    preset = stored if chosen.preset is None and fits else chosen.preset
    return preset_name(domain, chosen.agent, preset, [*changes, *chosen.varied()])


def _changes(chosen: Selection, num_states: int | None) -> dict[str, float]:
    changes = {}
    for assignment in chosen.set:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise ValueError(f"set takes NAME=VALUE, got {assignment!r}")
        changes[name.strip().replace("-", "_")] = parsing.number(name, value)
    if chosen.expansions is not None and chosen.expansions.lower() == "all":
        if num_states is None:
            raise ValueError("expansions cannot be all: this model does not count its states")
        changes["expansions"] = num_states
    elif chosen.expansions is not None:
        changes["expansions"] = parsing.number("expansions", chosen.expansions)
    return changes
