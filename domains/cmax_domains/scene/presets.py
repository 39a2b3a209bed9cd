"""The agents for a scene. Every length is a multiple of what a move does in it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._numbers import rounded
from cmax_domains.scene.problem import LATTICE, Problem


def presets(problem: Problem, cache: int) -> dict[str, dict[str, partial[cx.Agent]]]:
    """Preset, then agent, to the function that builds it. Lengths are in metres."""
    sizes, travel = problem.sizes, problem.sizes.travel
    search: dict[str, Any] = {
        "expansions": 96 if sizes.pusher else 32,
        "width": 8 if sizes.pusher else 4,
        "weight": 2.0,
        "lattice": LATTICE,
        "cell": rounded(0.75 * travel),
        "repeat_charge": 1.0,
        "cache": cache,
        "load_checks": problem.load_checks,
    }
    cautious: dict[str, Any] = {
        "threshold": rounded(0.3 * travel),
        "noise_ceiling": rounded(0.55 * travel),
        "radius": rounded(0.25 * travel),
        "penalty": 100.0,
        "barrier": rounded(sizes.target.inner + 1.5 * travel),
        **({"pusher_barrier": rounded(sizes.pusher.inner + travel)} if sizes.pusher else {}),
        "surcharge": 12.0,
        "detour": 8.0,
    }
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
    cell: float,
    repeat_charge: float,
    threshold: float,
    noise_ceiling: float,
    radius: float,
    barrier: float,
    surcharge: float,
    detour: float,
    pusher_barrier: float | None = None,
    load_checks: int | None = None,
    **search: Any,
) -> cx.Agent:
    field, axes = problem.field, problem.axes

    def prepare(now: cx.Situation) -> jax.Array:
        assert now.barriers is not None
        return field.distances(now.goal[axes], now.barriers[0, axes], barrier, detour)

    def heuristic(distances: jax.Array, goal: jax.Array, state: jax.Array) -> jax.Array:
        return weight * problem.strides_to_go(partial(field.read, distances), goal, state)

    radii = (barrier,) if pusher_barrier is None else (barrier, pusher_barrier)
    return cx.cmax(
        _model(problem, lattice, load_checks),
        incorrect=cx.Hyperspheres(
            radius=radius, threshold=threshold, metric=problem.apart, capacity=256
        ),
        noise=cx.Noise(ceiling=noise_ceiling, metric=problem.apart),
        barriers=cx.Barriers(
            bodies=problem.bodies, radius=radii, threshold=threshold, surcharge=surcharge
        ),
        guide=cx.Guide(prepare=prepare, heuristic=heuristic),
        **_memory(problem, cell, repeat_charge),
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
    return cx.rtaa(
        _model(problem, lattice, load_checks).weighted(weight),
        **_memory(problem, cell, repeat_charge),
        **search,
    )


def _model(problem: Problem, lattice: float, load_checks: int | None) -> cx.Model:
    if isinstance(lattice, float) and not 0 < lattice <= 1:
        raise ValueError(f"lattice must be above 0 and at most 1 stride, got {lattice}")
    if load_checks is not None and load_checks < 0:
        raise ValueError(f"load_checks must be zero or more, got {load_checks}")
    return problem.model(lattice, problem.load_checks if load_checks is None else load_checks)


def _memory(problem: Problem, cell: float, repeat_charge: float) -> dict[str, Any]:
    def cell_of(state: jax.Array) -> jax.Array:
        return jnp.round(problem.bodies(state) / cell)

    return {
        "values": cx.CellValues(cell=cell_of, capacity=2**15),
        "repeat_charge": cx.RepeatCharge(cell=cell_of, charge=repeat_charge),
    }
