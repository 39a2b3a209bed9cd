"""The agents for pushing, and their settings."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains.pushing import physics, push_table
from cmax_domains.pushing.guide import round_barriers

_THRESHOLD = 0.01
"""The paper's ξ, in metres."""
_DISTANCE_SCALE = 0.1
"""Metres that make one unit of a network's input."""
_SEARCH: dict[str, Any] = {
    "expansions": 512,  # states
    "width": 16,  # states in a round, so the search sees 32 moves ahead: most of a route
    "cell": 0.03,  # metres, under a stride, so that each move leaves its cell
    "threshold": 0.0125,  # metres: above what MJX and native MuJoCo differ by in a push
    "repeat_charge": 1.0,  # moves, for each earlier time
    "revisit": 0.0,  # the repeat charge does its work
    "cache": 0,  # the table of pushes is quicker than a cache
}
_UNGUIDED = {
    "weight": 1.3,  # the model's heuristic leaves out the walk round the cube
    "radius": 0.03,  # metres; without barriers, the spheres have to generalise
}
_BUMPS: dict[str, Any] = {
    "weight": 1.8,  # on the guide's distance, so that following it beats waiting
    "radius": 0.01,  # metres; a sphere only stops the same move, and barriers generalise
    "penalty": 100.0,  # moves: above most routes
    "doubt": 40.0,  # moves, for each failure: more than the way round most obstacles
    "cube_barrier": 0.12,  # metres, so that a wall's end is likely to be inside
    "gripper_barrier": 0.055,  # metres: a stride and the gripper's radius
    "surcharge": 12.0,  # moves, at the centre of a barrier: about the way round one
    "noise_ceiling": 0.022,  # metres; a larger error is more than half a stride
    "detour": 8.0,  # metres that the guide adds for each through the centre of a barrier
    "fall_back_after": 400,  # moves; nearly all trials that end do so sooner
}
_CELLS = 2**15
"""The room for values."""


def presets(model: cx.Model, true_model: cx.Model) -> dict[str, dict[str, partial[cx.Agent]]]:
    """Preset, then agent, to the function that builds it."""
    learning: dict[str, Any] = {
        "updates": 5,
        "batch_size": 64,
        "learning_rate": 1e-3,
        "weight_decay": 1e-2,
        "hindsight": 0.8,
        "cache": 2**15,
    }
    search = {"expansions": 5, **learning}
    spheres = {"radius": 0.02, "threshold": _THRESHOLD, "penalty": 1e4}
    paper = {
        "cmax": partial(_algorithm_3, model, **search, **spheres),
        "rtaa": partial(_rtaa, model, **search),
        "q-learning": partial(_q_learning, model, epsilon=0.1, polyak=0.9, **learning),
        "model-nn": partial(_model_nn, model, **search),
        "model-knn": partial(_model_knn, model, radius=0.02, **search),
        # No error on the table is as large as this threshold, so nothing is ever penalised.
        "true-model": partial(_algorithm_3, true_model, **search, **spheres | {"threshold": 2.0}),
    }
    tabled = dataclasses.replace(model, step=push_table.model_step())
    return {
        "tuned": tuned(tabled),
        "paper": paper,
        "paper-table": {"cmax": partial(_algorithm_3, tabled, **search | {"cache": 0}, **spheres)},
    }


def tuned(model: cx.Model) -> dict[str, partial[cx.Agent]]:
    """The `tuned` preset, for a model that is cheap enough to search deeply."""
    model, patient = rounded(model), {"penalty": _BUMPS["penalty"], "slack": 4.0, "decay": 0.5}
    return {
        "cmax": partial(_guided, model, **_SEARCH, **_BUMPS),
        "cmax++": partial(deep, cx.cmaxpp, model, _CELLS, **_SEARCH | _UNGUIDED),
        "adaptive": partial(deep, cx.adaptive, model, _CELLS, **_SEARCH | _UNGUIDED, **patient),
    }


def _guided(
    model: cx.Model,
    *,
    weight: float,
    cell: float,
    revisit: float,
    repeat_charge: float,
    threshold: float,
    noise_ceiling: float,
    radius: float,
    penalty: float,
    doubt: float,
    cube_barrier: float,
    gripper_barrier: float,
    surcharge: float,
    detour: float,
    **search: Any,
) -> cx.Agent:
    cell_of, radii = partial(_cell, cell), (cube_barrier, gripper_barrier)
    values = cx.CellValues(cell=cell_of, capacity=_CELLS, revisit=revisit)
    return cx.planner(
        model,
        cx.Retry(penalty, doubt, incorrect=cx.Spheres(radius=radius, metric=distance)),
        cx.Barriers(bodies=bodies, radius=radii, threshold=threshold, surcharge=surcharge),
        cx.RepeatCharge(cell=cell_of, charge=repeat_charge),
        judge=cx.Noise(
            ceiling=noise_ceiling, metric=furthest_body, floor=cx.Threshold(threshold, distance)
        ),
        values=dataclasses.replace(round_barriers(weight, cube_barrier, detour), values=values),
        make_room=True,
        **search,
    )


def deep(
    build: Callable[..., cx.Agent],
    model: cx.Model,
    room: int,
    *,
    weight: float,
    cell: float,
    revisit: float,
    radius: float,
    threshold: float,
    repeat_charge: float | None = None,
    **settings: Any,
) -> cx.Agent:
    """A named agent with spheres, and with values in `room` cells."""
    if repeat_charge is not None:
        settings["repeat_charge"] = cx.RepeatCharge(cell=partial(_cell, cell), charge=repeat_charge)
    values = cx.CellValues(cell=partial(_cell, cell), capacity=room, revisit=revisit)
    spheres = cx.Hyperspheres(radius=radius, threshold=threshold, metric=distance)
    return build(model.weighted(weight), incorrect=spheres, values=values, **settings)


def rounded(model: cx.Model) -> cx.Model:
    """Rounds the heuristic, so that its last bit, which varies by compiler, settles no tie."""
    exact = model.heuristic
    return dataclasses.replace(
        model, heuristic=lambda *at: jnp.round(64 * jnp.asarray(exact(*at))) / 64
    )


def bodies(state: jax.Array) -> jax.Array:
    """The positions of the cube and of the gripper."""
    return jnp.stack([state[2:4], state[:2]])


def _cell(size: float, state: jax.Array) -> jax.Array:
    return jnp.round(state[:4] / size)


def _algorithm_3(model: cx.Model, *, radius: float, threshold: float, **settings: Any) -> cx.Agent:
    spheres = cx.Hyperspheres(radius=radius, threshold=threshold, metric=distance)
    return cx.cmax(model, incorrect=spheres, **_with_network(**settings))


def _rtaa(model: cx.Model, **settings: Any) -> cx.Agent:
    return cx.rtaa(model, capacity=2**14, **_with_network(**settings))


def _q_learning(model: cx.Model, **settings: Any) -> cx.Agent:
    # This threshold covers the yaw too, and only decides which moves the picture marks.
    return cx.q_learning(model, threshold=0.1, **_with_network(**settings))


def _model_nn(model: cx.Model, **settings: Any) -> cx.Agent:
    correction = cx.NetworkCorrection(
        network=cx.Network(
            hidden=(32, 32),
            learning_rate=settings["learning_rate"],
            weight_decay=settings["weight_decay"],
        ),
        input_scale=0.1,
        output_scale=physics.STRIDE,
        updates=settings["updates"],
        batch_size=settings["batch_size"],
        **_RESIDUAL,
    )
    return cx.rtaa(model, correction=correction, **_with_network(**settings))


def _model_knn(model: cx.Model, *, radius: float, **settings: Any) -> cx.Agent:
    correction = cx.NeighborCorrection(radius=radius, **_RESIDUAL)
    return cx.rtaa(model, correction=correction, **_with_network(**settings))


_RESIDUAL: dict[str, Any] = {
    "coordinates": lambda state: state[:4],
    "shift": lambda state, residual: physics.snap(state + jnp.append(residual, 0)),
    "threshold": _THRESHOLD,
}


def _with_network(
    *,
    updates: int,
    batch_size: int,
    learning_rate: float,
    weight_decay: float,
    hindsight: float,
    **rest: Any,
) -> dict[str, Any]:
    """An agent's keywords, with the learning settings turned into its values and replay."""
    network = cx.Network(learning_rate=learning_rate, weight_decay=weight_decay)
    replay = cx.Replay(
        updates=updates,
        batch_size=batch_size,
        hindsight=hindsight,
        achieved_goal=lambda state: state[2:4],
    )
    return {"values": cx.MLPValues(features=features, network=network), "replay": replay, **rest}


def distance(a: jax.Array, b: jax.Array) -> jax.Array:
    """Euclidean in the positions of the gripper and the cube; the yaw does not count."""
    return jnp.sqrt(sum((a[i] - b[i]) ** 2 for i in range(4)))


def furthest_body(a: jax.Array, b: jax.Array) -> jax.Array:
    """The larger of the gripper's and the cube's distance between two states."""
    return jnp.sqrt(jnp.maximum(*((a[i] - b[i]) ** 2 + (a[i + 1] - b[i + 1]) ** 2 for i in (0, 2))))


def features(goal: jax.Array, state: jax.Array) -> jax.Array:
    """The paper's 15: a direction and a distance for each of five pairs of points."""
    gripper, cube = state[:2], state[2:4]
    offsets = jnp.stack([cube - gripper, cube - goal, gripper - goal, cube, gripper])
    lengths = jnp.linalg.norm(offsets, axis=1, keepdims=True)
    return jnp.hstack([offsets / jnp.maximum(lengths, 1e-6), lengths / _DISTANCE_SCALE]).ravel()
