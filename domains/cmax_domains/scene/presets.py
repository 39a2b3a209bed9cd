"""The agents for a scene. Every length is a multiple of what a move does in it."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._numbers import rounded
from cmax_domains.scene.problem import LATTICE, Problem

_DIRECT, _PUSHED = {"expansions": 32, "width": 4}, {"expansions": 96, "width": 8}
"""The search sees 8 moves ahead, or 12 if a pusher has to get round its load."""
_SEARCH: dict[str, Any] = {
    "weight": 2.0,  # on the guide's distance, so that following it beats waiting
    "lattice": LATTICE,
    "repeat_charge": 1.0,  # moves, for each earlier time
}
_CELL = 0.75
"""In travels, the distance that one move takes the body. Each move leaves its cell."""
_TRAVELS = {
    "threshold": 0.3,  # above the lattice's rounding, and well below a move
    "noise_ceiling": 0.55,  # a larger error is more than half a move
    "radius": 0.25,  # a sphere only stops the same move, and barriers do the generalising
}
_BARRIER, _PUSHER_BARRIER = 1.5, 1.0
"""In travels, beyond the body's own radius, so that a wall is felt before it is touched."""
_BUMPS: dict[str, Any] = {
    "penalty": 100.0,  # moves: above most routes
    "doubt": 16.0,  # moves, for each failure
    "surcharge": 12.0,  # moves, at the centre of a barrier: about the way round one
    "detour": 8.0,  # metres that the guide adds for each through the centre of a barrier
    "fall_back_after": 400,  # moves; nearly all trials that end do so sooner
}
_SPHERES, _CELLS = 256, 2**15
"""The room for wrong moves of each action, and for values."""


def presets(problem: Problem, cache: int) -> dict[str, dict[str, partial[cx.Agent]]]:
    """Preset, then agent, to the function that builds it. Lengths are in metres."""
    sizes, travel = problem.sizes, problem.sizes.travel
    search = (_PUSHED if sizes.pusher else _DIRECT) | _SEARCH
    search |= {"cell": rounded(_CELL * travel), "cache": cache, "load_checks": problem.load_checks}
    lengths = {name: travels * travel for name, travels in _TRAVELS.items()}
    lengths["barrier"] = sizes.target.inner + _BARRIER * travel
    if sizes.pusher:
        lengths["pusher_barrier"] = sizes.pusher.inner + _PUSHER_BARRIER * travel
    cautious: dict[str, Any] = {name: rounded(size) for name, size in lengths.items()} | _BUMPS
    agents = {
        "cmax": partial(_guided, problem, **search, **cautious),
        "rtaa": partial(_unguided, problem, **search),
    }
    return {"tuned": agents}


def _guided(
    problem: Problem,
    *,
    weight: float,
    lattice: float,
    load_checks: int,
    cell: float,
    repeat_charge: float,
    threshold: float,
    noise_ceiling: float,
    radius: float,
    penalty: float,
    doubt: float,
    barrier: float,
    surcharge: float,
    detour: float,
    pusher_barrier: float | None = None,
    **search: Any,
) -> cx.Agent:
    apart, memory = problem.apart, by_cells(problem, cell, repeat_charge)
    radii = (barrier,) if pusher_barrier is None else (barrier, pusher_barrier)
    return cx.planner(
        model(problem, lattice, load_checks),
        cx.Retry(
            penalty, doubt, incorrect=cx.Spheres(radius=radius, metric=apart, capacity=_SPHERES)
        ),
        cx.Barriers(bodies=problem.bodies, radius=radii, threshold=threshold, surcharge=surcharge),
        memory["repeat_charge"],
        judge=cx.Noise(ceiling=noise_ceiling, metric=apart, floor=cx.Threshold(threshold, apart)),
        values=dataclasses.replace(
            guide(problem, weight, barrier, detour), values=memory["values"]
        ),
        make_room=True,
        **search,
    )


def _unguided(
    problem: Problem,
    *,
    weight: float,
    lattice: float,
    cell: float,
    repeat_charge: float,
    load_checks: int | None = None,
    **search: Any,
) -> cx.Agent:
    weighted = model(problem, lattice, load_checks).weighted(weight)
    return cx.rtaa(weighted, **by_cells(problem, cell, repeat_charge), **search)


def guide(problem: Problem, weight: float, barrier: float, detour: float) -> cx.Guide:
    """The body's distance from the goal, round obstacles and barriers."""
    field, axes = problem.field, problem.axes

    def prepare(now: cx.Situation) -> jax.Array:
        assert now.barriers is not None
        return field.distances(now.goal[axes], now.barriers[0, axes], barrier, detour)

    def heuristic(distances: jax.Array, goal: jax.Array, state: jax.Array) -> jax.Array:
        return weight * problem.strides_to_go(partial(field.read, distances), goal, state)

    return cx.Guide(prepare=prepare, heuristic=heuristic)


def model(problem: Problem, lattice: float, load_checks: int | None) -> cx.Model:
    """The model for these settings, once they make sense."""
    if isinstance(lattice, float) and not 0 < lattice <= 1:
        raise ValueError(f"lattice must be above 0 and at most 1 stride, got {lattice}")
    if load_checks is not None and load_checks < 0:
        raise ValueError(f"load_checks must be zero or more, got {load_checks}")
    return problem.model(lattice, problem.load_checks if load_checks is None else load_checks)


def by_cells(problem: Problem, cell: float, repeat_charge: float) -> dict[str, Any]:
    """The values and the repeat charge, which share their cells."""

    def cell_of(state: jax.Array) -> jax.Array:
        return jnp.round(problem.marks(state) / cell)

    return {
        "values": cx.CellValues(cell=cell_of, capacity=_CELLS),
        "repeat_charge": cx.RepeatCharge(cell=cell_of, charge=repeat_charge),
    }
