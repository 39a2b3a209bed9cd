"""One agent on one domain over a range of seeds, with every default filled in."""

import dataclasses
import difflib
import functools
import hashlib
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax

from cmax_jax._arrays import checks
from cmax_jax._experiments.domain import Domain, preset_name, settings_of

MAX_SEEDS = 10_000_000
_MAX_REPEATS = 1000
_LAST_SEED = 2**31 - 1
ELSEWHERE = "..."
"""Stands for the folders of a full path, which a run does not store."""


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
    repeats: int
    implied: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """What each option was in a stored run that does not name it."""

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
        repeat: int = 1,
        defaults: Mapping[str, Any] | None = None,
    ) -> "Run":
        """Fills in the domain's defaults, and refuses what makes no sense."""
        preset = preset_name(domain, agent, preset)
        max_steps = domain.max_steps if max_steps is None else max_steps
        checks.check_count("max_steps", max_steps, least=0)
        checks.check_count("repeat", repeat, most=_MAX_REPEATS)
        available = domain.num_instances or _LAST_SEED + 1
        checks.check_count("first_seed", first_seed, least=0, most=available - 1)
        if seeds is None:
            seeds = min(domain.seeds or domain.num_instances or 10, available - first_seed)
        checks.check_count("seeds", seeds, most=min(MAX_SEEDS, available - first_seed))
        settings = settings_of(domain.recipe(agent, preset))
        chosen = range(first_seed, first_seed + seeds)
        implied = {
            name: _plain(v) for name, v in {**(defaults or {}), **domain.former_options}.items()
        }
        run = Run(
            domain_name,
            options,
            domain,
            agent,
            preset,
            settings,
            max_steps,
            chosen,
            repeat,
            implied,
        )
        return run.changed(changes)

    def changed(self, changes: Mapping[str, float]) -> "Run":
        """The same run with other settings for the agent."""
        settings = changed_settings(self.agent, self.settings, changes)
        run = dataclasses.replace(self, settings=settings)
        run.recipe()()
        return run

    def recipe(self) -> functools.partial[Any]:
        """Builds the agent."""
        return functools.partial(self.domain.recipe(self.agent, self.preset), **self.settings)

    def identity(self) -> str | None:
        """What tells its program from any other of the same source, if the domain can say."""
        if self.domain.identity is None:
            return None
        return repr((self.domain.identity, self.agent, self.preset, dict(self.settings)))

    def describe(self) -> dict[str, Any]:
        """The run as JSON holds it."""
        return {
            "domain": self.domain_name,
            **input_of(self.options, self.domain),
            "agent": self.agent,
            "preset": self.preset,
            "agent_settings": {name: _plain(value) for name, value in self.settings.items()},
            "max_steps": self.max_steps,
            "first_seed": self.seeds.start,
            "seeds": len(self.seeds),
            "repeats": self.repeats,
            "x64": bool(jax.config.read("jax_enable_x64")),
        }


def input_of(options: Mapping[str, Any], domain: Domain) -> dict[str, Any]:
    """A domain's arguments and the files that it read, as JSON holds them."""
    return {
        "options": {name: _plain(value) for name, value in options.items()},
        **({"files": _by_name(domain.files)} if domain.files else {}),
    }


def changed_settings(
    agent: str, usual: Mapping[str, float], changes: Mapping[str, float]
) -> dict[str, float]:
    """An agent's settings with the user's changes, each in the type that it had."""
    settings = dict(usual)
    for name, value in changes.items():
        if name not in settings:
            close = difflib.get_close_matches(name, settings, n=1)
            hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(settings)}"
            raise ValueError(f"the agent {agent} has no setting {name!r} here; {hint}")
        kind = type(settings[name])
        if kind is not float and not float(value).is_integer():
            raise ValueError(f"{name} must be a whole number, got {value}")
        settings[name] = kind(value)
    return settings


def _by_name(files: Iterable[Path]) -> dict[str, str]:
    """The digest of each. Folders are left out, so that the run can continue on another machine."""
    digests: dict[str, str] = {}
    for file in dict.fromkeys(map(Path, files)):
        name = file.name if file.name not in digests else f"{file.name} ({len(digests) + 1})"
        digests[name] = _plain(file)["sha256"]
    return digests


def _plain(value: Any) -> Any:
    """A setting in JSON's types. A file counts by its content, since its name may be reused."""
    if isinstance(value, Path) and value.is_file():
        with value.open("rb") as file:
            return {"name": value.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    if isinstance(value, Path):
        return str(_unplaced(value))
    if isinstance(value, tuple | list) and value and all(isinstance(v, Path) for v in value):
        return str(type(value)(map(_unplaced, value)))
    if isinstance(value, tuple | list) and all(isinstance(v, int | float | str) for v in value):
        return list(map(_plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, bool | int | float | str | None) else str(value)


def _unplaced(path: Path) -> Path:
    return Path(ELSEWHERE, path.name) if path.is_absolute() else path
