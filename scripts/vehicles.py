"""Measures `cx.continuous` on the generated vehicles: `family`, `recipe` or `speed KIND`.

Each table is for seeds from 1,000. Settings were chosen on those below.
"""

import dataclasses
import itertools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import vehicles
from cmax_domains.vehicles.systems import STRIDE, VEHICLES

SEEDS, FEWER_SEEDS, MAX_STEPS = 256, 64, 300
_DEFAULTS = {
    "threshold": 0.45,
    "most_noise": 0.8,
    "surcharge": 10.0,
    "radius": 0.3,
    "patience": 24.0,
}


def trials_of(domain: cx.Domain, seeds: int) -> cx.Trial:
    """From seed 1,000."""
    return jax.vmap(domain.make_trial)(1000 + jnp.arange(seeds))


def cell(outcomes: cx.Outcome) -> str:
    """How many arrived, and their mean number of moves with its standard error."""
    steps = np.asarray(outcomes.steps)[outcomes.status == cx.Status.GOAL]
    moves = f", {steps.mean():.1f} ± {steps.std() / np.sqrt(len(steps)):.1f}" if len(steps) else ""
    return f"{len(steps)} of {len(outcomes.steps)}{moves}"


def run(domain: cx.Domain, trials: cx.Trial, stretch: Any = 1.0, **settings: Any) -> cx.Outcome:
    """With the state's first coordinate multiplied by `stretch`, as if it had another unit."""
    system: Any = domain.model
    scale = jnp.ones(trials.start.shape[1]).at[0].set(stretch)

    def world_step(world: Any, state: jax.Array, control: jax.Array) -> Any:
        world, reached, *_ = domain.world_step(world, state / scale, control)
        return world, reached * scale

    system = dataclasses.replace(
        system,
        step=lambda params, state, control: (
            domain.model.step(params, state / scale, control) * scale
        ),
        is_goal=lambda goal, state: domain.model.is_goal(goal, state / scale),
        heuristic=lambda goal, state: domain.model.heuristic(goal, state / scale),
    )
    trials = trials._replace(start=trials.start * scale)
    return cx.rollout_batch(cx.continuous(system, **settings), world_step, trials, MAX_STEPS)


def family(*kinds: str) -> None:
    """Each vehicle as it is, in other units, and then with one rule at a time switched off."""
    changes: dict[str, dict[str, float]] = {
        "x in millimetres": {"stretch": 1000.0},
        "No barriers": {"surcharge": 0.0},
        "No spheres": {"radius": 1e-9},
        "No learnt noise": {"most_noise": 0.0},
        "No wider view": {"patience": 1e9},
        "No wrong moves": {"threshold": 1e9},
    }
    print(f"| Vehicle | Defaults | {' | '.join(changes)} |\n|{' --- |' * (len(changes) + 2)}")
    for kind in kinds or VEHICLES:
        domain = vehicles.domain(kind)  # type: ignore[arg-type]
        program, trials = jax.jit(run, static_argnums=0), trials_of(domain, FEWER_SEEDS)
        settings = ({"stretch": 1.0} | _DEFAULTS | each for each in ({}, *changes.values()))
        cells = [cell(program(domain, trials, **each)) for each in settings]
        print(f"| `{kind}` | {' | '.join(cells)} |", flush=True)


def by_hand(kind: str) -> Callable[[cx.Trial], cx.Outcome]:
    """The recipe of "Searching deeper" in the manual, with a rounded model and eight controls."""
    domain = vehicles.domain(kind, faults=False)  # type: ignore[arg-type]
    system, size = domain.model, VEHICLES[kind].coordinates
    controls = jnp.array([c for c in itertools.product((1.0, -1.0, 0.0), repeat=2) if any(c)])
    lattice, sides = jnp.array([0.0125, 0.0125, 0.05])[:size], jnp.array([0.05, 0.05, 0.25])[:size]
    metres = jnp.array([1, 1, 0.2])[:size]

    def step(params: Any, state: jax.Array, action: jax.Array) -> jax.Array:
        return lattice * jnp.round(system.step(params, state, controls[action]) / lattice)

    def cell_of(state: jax.Array) -> jax.Array:
        return jnp.round(state / sides)

    model = cx.Model(
        len(controls), step, system.is_goal, lambda *at: system.heuristic(*at) / STRIDE
    )
    agent = cx.cmax(
        model.weighted(1.1 if kind == "puck" else 1.5),
        expansions=128,
        width=4,
        penalty=100,
        incorrect=cx.Hyperspheres(
            radius=0.03, threshold=0.04, metric=lambda a, b: jnp.linalg.norm(metres * (a - b))
        ),
        barriers=cx.Barriers(bodies=lambda state: state[None, :2], radius=0.25, threshold=0.04),
        values=cx.CellValues(cell=cell_of),
        repeat_charge=cx.RepeatCharge(cell=cell_of),
    )

    def world_step(world: Any, state: jax.Array, action: jax.Array) -> Any:
        return domain.world_step(world, state, controls[action])

    return lambda trials: cx.rollout_batch(agent, world_step, trials, MAX_STEPS)


def _both(kind: str) -> tuple[cx.Trial, list[Callable[[cx.Trial], cx.Outcome]]]:
    domain = vehicles.domain(kind, faults=False)  # type: ignore[arg-type]
    agent = domain.recipe()()

    def ours(trials: cx.Trial) -> cx.Outcome:
        return cx.rollout_batch(agent, domain.world_step, trials, MAX_STEPS)

    return trials_of(domain, SEEDS), [ours, by_hand(kind)]


def recipe() -> None:
    """Beside the recipe, with sound actuators."""
    print("| Vehicle | `cx.continuous` | The recipe |\n| --- | --- | --- |")
    for kind in ("puck", "unicycle"):
        trials, programs = _both(kind)
        print(f"| `{kind}` | {' | '.join(cell(each(trials)) for each in programs)} |", flush=True)


def speed(kind: str) -> None:
    """Prints JSON for the benchmark. The best of three alternating runs counts."""
    trials, programs = _both(kind)
    compiled, seconds, rates = [], [], [0.0, 0.0]
    for program in programs:
        began = time.perf_counter()
        compiled.append(jax.jit(program).lower(trials).compile())
        seconds.append(time.perf_counter() - began)
    for _, side in itertools.product(range(3), range(2)):
        began = time.perf_counter()
        steps = int(compiled[side](trials).steps.sum())
        rates[side] = max(rates[side], steps / (time.perf_counter() - began))
    names = "ours", "peer", "compile", "peer_compile"
    print(json.dumps(dict(zip(names, rates + seconds, strict=True))))


if __name__ == "__main__":
    commands: dict[str, Any] = {"family": family, "recipe": recipe, "speed": speed}
    if sys.argv[1:2] not in ([name] for name in commands):
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
