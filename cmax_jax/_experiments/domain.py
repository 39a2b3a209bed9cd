"""A task as the command line sees it."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import PyTree, WorldStep
from cmax_jax._continuous.agent import continuous
from cmax_jax._named_agents import adaptive, cmax, cmaxpp, q_learning, rtaa
from cmax_jax._robot.readings import Readings
from cmax_jax._rollout.records import Trajectory, Trial
from cmax_jax._search.model import Model
from cmax_jax._search.system import System
from cmax_jax._viewer.shapes import Shape

Recipe = functools.partial[Agent]
"""Builds an agent. Its numeric keywords are the settings that the command line can change."""
Settings = Mapping[str, float]


@dataclasses.dataclass(frozen=True, eq=False)
class Instances:
    """A `make_trial` that reads its starts, goals or scenes from arrays.

    The command line passes the arrays to the compiled program, in place of building them into it.
    So other arrays of the same shapes need no new program.

    Attributes:
        make_trial: `(arrays, seed) -> Trial`, traceable in both.
        arrays: A pytree of numeric arrays.
    """

    make_trial: Callable[[Any, jax.Array], Trial]
    arrays: PyTree

    def __post_init__(self) -> None:
        checks.check_function("make_trial", self.make_trial)
        for leaf in jax.tree.leaves(self.arrays):
            is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
            if not is_array or trees.is_key(leaf) or leaf.dtype.kind not in "biuf":
                raise TypeError(f"arrays must hold only arrays of numbers, got {leaf!r:.80}")

    def __call__(self, seed: jax.Array) -> Trial:
        """The trial of this seed."""
        return self.make_trial(jax.tree.map(jnp.asarray, self.arrays), seed)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Domain:
    """What `cmax run module:function` expects the function to return.

    Attributes:
        model: What the planner believes.
        world_step: `(world, state, action) -> (world, next_state)`, the truth, as for `rollout`.
        make_trial: `(seed) -> Trial`, traceable. The seed is an int32 scalar. See `Instances`.
        presets: Preset name, then agent name, to a `functools.partial` that builds the agent. The
            first preset is the default. If omitted, the tabular agents, or `continuous` for a
            system.
        max_steps: The default limit of a trial.
        seeds: How many seeds run by default. All the instances, or else 10, if omitted.
        num_instances: Set it if only the seeds below this exist.
        optimal_cost: `(seed) -> float`, traceable: the least cost in the true world, for regret.
            NaN where it is not known.
        draw: `(figure, trial, trajectory, settings)` draws on an empty matplotlib figure. Arrays
            are NumPy's, cut to the moves made.
        view: `(trial, trajectory, settings)` gives the `Shape`s that `cmax view` shows, likewise.
        superseded: A preset's name, to its earlier versions. A run that was stored with one
            continues with it, and the present agents take over the memories that it saved. Each
            version must differ from the others in the names of its settings.
        about: What the function made of its arguments, for the command line to print.
        files: Those that it read besides the ones that its arguments name. A stored run has them.
        invalid: A seed, to the reason why its instance cannot run. It gets the status `INVALID`.
        readings: What a robot may report as a state.
        former_options: For an argument that was added later, what runs stored without it had. Not
            needed if that is its default.
        check_goal: `(params, goal)` raises a `ValueError` that says why, if the model shows that no
            robot can reach the goal. `cmax drive` calls it for every goal before the first move.
        read_goal: `(params, JSON) -> goal`, for goals that users do not write as plain arrays.
            `cmax drive` then takes the trial's own goal if nobody names another.
        cost_unit: What a cost of 1 is in the user's unit. A run's results are given in that unit.
        write_state: `(state or goal) -> array`, in the user's units, for `cmax run --record`.
        fingerprint: What the model has built in from the user's files, such as a robot's joints: a
            string or numbers under each name. An agent from `recipe` saves it with its memory, and
            refuses a memory that was saved with another.
        identity: The digest of what `identified` was given, or None.
    """

    model: Model | System
    world_step: WorldStep
    make_trial: Callable[[jax.Array], Trial]
    presets: Mapping[str, Mapping[str, Recipe]] = dataclasses.field(default_factory=dict)
    max_steps: int = 1000
    seeds: int | None = None
    num_instances: int | None = None
    optimal_cost: Callable[[jax.Array], ArrayLike] | None = None
    draw: Callable[[Any, Trial, Trajectory, Settings], None] | None = None
    view: Callable[[Trial, Trajectory, Settings], Iterable[Shape]] | None = None
    superseded: Mapping[str, Sequence[Mapping[str, Recipe]]] = dataclasses.field(
        default_factory=dict
    )
    about: str = ""
    files: Sequence[Path] = ()
    invalid: Mapping[int, str] = dataclasses.field(default_factory=dict)
    readings: Readings | None = None
    former_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    check_goal: Callable[[Any, Any], None] | None = None
    read_goal: Callable[[Any, Any], Any] | None = None
    cost_unit: float = 1.0
    write_state: Callable[[Any], Any] = lambda state: state
    fingerprint: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # No argument, so that `dataclasses.replace` does not pass it on to a different domain.
    identity: str | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        checks.check_instance("model", self.model, Model, System)
        checks.check_function("world_step", self.world_step)
        checks.check_function("make_trial", self.make_trial)
        if self.check_goal is not None:
            checks.check_function("check_goal", self.check_goal)
        checks.check_count("max_steps", self.max_steps, least=0)
        for name in ("seeds", "num_instances"):
            if getattr(self, name) is not None:
                checks.check_count(name, getattr(self, name))
        for preset, recipes in self.presets.items():
            for agent, recipe in recipes.items():
                checks.check_instance(f"presets[{preset!r}][{agent!r}]", recipe, functools.partial)
        checks.check_instance("fingerprint", self.fingerprint, Mapping)
        facts = {str(name): _fact(name, value) for name, value in self.fingerprint.items()}
        object.__setattr__(self, "fingerprint", facts)
        if not self.presets and isinstance(self.model, System):
            # As keywords, so that a run records them and the command line can change them.
            numbers = {k: v for k, v in (continuous.__kwdefaults__ or {}).items() if v is not None}
            agents = {"cmax": functools.partial(continuous, self.model, **numbers)}
            object.__setattr__(self, "presets", {"tuned": agents})
        elif not self.presets and isinstance(self.model, Model):
            plain = {
                "cmax": functools.partial(cmax, self.model, expansions=5, penalty=1e9),
                "rtaa": functools.partial(rtaa, self.model, expansions=5),
                "q-learning": functools.partial(q_learning, self.model, epsilon=0.1),
                "cmax++": functools.partial(cmaxpp, self.model, expansions=5),
                "adaptive": functools.partial(adaptive, self.model, expansions=5, penalty=1e9),
            }
            object.__setattr__(self, "presets", {"paper": plain})

    def identified(self, *facts: Any) -> "Domain":
        """This domain, with a digest of the facts: numbers, strings, bytes or arrays.

        A bundled domain names all that it takes from outside its source, so that a repeated command
        need not trace it. Any other domain is always traced, whatever it names here.
        """
        digest = hashlib.sha256()
        for fact in jax.tree.leaves(facts, is_leaf=lambda fact: fact is None):
            if isinstance(fact, jax.Array | np.ndarray | np.generic):
                fact = (
                    str(fact.dtype),
                    fact.shape,
                    hashlib.sha256(np.asarray(fact).tobytes()).digest(),
                )
            elif not isinstance(fact, int | float | str | bytes | None):
                raise TypeError(
                    f"facts must be numbers, strings, bytes or arrays, got {fact!r:.80}"
                )
            digest.update(f"{fact!r},".encode())
        domain = copy.copy(self)
        object.__setattr__(domain, "identity", digest.hexdigest())
        return domain

    def recipe(self, agent: str = "cmax", preset: str | None = None) -> Recipe:
        """Call the result, with any settings to change, to get the agent.

        Without a preset, the first one that has the agent and the changed settings is used.
        """
        chosen = self.presets[preset_name(self, agent, preset)][agent]
        if preset is not None and preset not in self.superseded and not self.fingerprint:
            return chosen
        domain = self

        class Fitting(functools.partial[Agent]):
            def __call__(self, /, *positional: Any, **changes: Any) -> Agent:
                name = preset_name(domain, agent, preset, changes)
                recipe = domain.presets[name][agent]
                built = recipe(*positional, **changes)
                earlier = [v[agent] for v in domain.superseded.get(name, ()) if agent in v]
                core_of(built).predecessors = [_changed_alike(e, changes) for e in earlier]
                core_of(built).fingerprint = dict(domain.fingerprint)
                return built

        return Fitting(chosen.func, *chosen.args, **chosen.keywords)


def _fact(name: str, value: Any) -> Any:
    try:
        return value if isinstance(value, str) else np.asarray(value, float).round(7).tolist()
    except (TypeError, ValueError):
        raise TypeError(
            f"fingerprint[{name!r}] must be a string or numbers, got {value!r:.80}"
        ) from None


def _changed_alike(earlier: Recipe, changes: Mapping[str, Any]) -> Recipe:
    return functools.partial(earlier, **{k: v for k, v in changes.items() if k in earlier.keywords})


def as_stored(domain: Domain, agent: str, preset: str, settings: Iterable[str]) -> Domain:
    """The domain with the version of a preset that has settings of these names."""
    for version in domain.superseded.get(preset, ()):
        if agent in version and {*settings_of(version[agent])} == {*settings}:
            earlier = dataclasses.replace(domain, presets={**domain.presets, preset: version})
            return earlier.identified(domain.identity) if domain.identity else earlier
    return domain


def preset_name(domain: Domain, agent: str, preset: str | None, changed: Iterable[str] = ()) -> str:
    """The preset that a choice of agent, preset and settings to change comes to."""
    if preset is not None and preset not in domain.presets:
        raise ValueError(f"preset must be one of {', '.join(domain.presets)}; got {preset!r}")
    names = [preset] if preset else list(domain.presets)
    having = [name for name in names if agent in domain.presets[name]]
    if not having:
        agents = dict.fromkeys(agent for name in names for agent in domain.presets[name])
        raise ValueError(f"agent must be one of {', '.join(agents)} here; got {agent!r}")
    return min(having, key=lambda name: len({*changed} - {*domain.presets[name][agent].keywords}))


def settings_of(recipe: Recipe) -> dict[str, float]:
    """A recipe's numeric keywords."""
    return {k: v for k, v in recipe.keywords.items() if isinstance(v, int | float)}
