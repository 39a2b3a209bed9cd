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
_DISTANCE_SCALE = 0.1
_WIDE = {"width": 16, "weight": 1.3, "repeat_charge": 1.0, "revisit": 0.0, "cache": 0}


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
    return {
        "tuned": tuned(dataclasses.replace(model, step=push_table.model_step())),
        "paper": paper,
    }


def tuned(model: cx.Model) -> dict[str, partial[cx.Agent]]:
    """The `tuned` preset, for a model that is cheap enough to search deeply."""
    barriers = {"weight": 1.8, "cube_barrier": 0.12, "gripper_barrier": 0.055, "surcharge": 12.0}
    barriers |= {"noise_ceiling": 0.022, "detour": 8.0}
    return _tuned(_with_rounded_heuristic(model), 2**15, _WIDE, barriers)


def superseded(model: cx.Model) -> dict[str, list[dict[str, partial[cx.Agent]]]]:
    """Earlier versions of `tuned`: a narrow search with the simulator, and one without a guide."""
    search = {"weight": 1.1, "revisit": 0.5, "cache": 2**16}
    narrow = _tuned(model, 2**17, search, {"gripper_barrier": 0.025, "surcharge": 40.0})
    tabled = _with_rounded_heuristic(dataclasses.replace(model, step=push_table.model_step()))
    wide = _tuned(tabled, 2**15, _WIDE, {"gripper_barrier": 0.055, "surcharge": 12.0})
    return {"tuned": [narrow, {"cmax": wide["cmax"]}]}


def _with_rounded_heuristic(model: cx.Model) -> cx.Model:
    """So that the last bit, which varies with the compiler, does not settle ties."""
    exact = model.heuristic
    return dataclasses.replace(
        model, heuristic=lambda *at: jnp.round(64 * jnp.asarray(exact(*at))) / 64
    )


def _tuned(
    model: cx.Model, room: int, search: dict[str, Any], barriers: dict[str, Any]
) -> dict[str, partial[cx.Agent]]:
    search = {"expansions": 512, "cell": 0.03, "threshold": 0.0125} | search
    cautious = {"radius": 0.01, "penalty": 100.0, "cube_barrier": 0.1} | barriers
    patient: dict[str, Any] = {"radius": 0.03, "penalty": 100.0, "slack": 4.0, "decay": 0.5}
    return {
        "cmax": partial(_deep, _with_barriers, model, room, **search | cautious),
        "cmax++": partial(_deep, cx.cmaxpp, model, room, **search, radius=0.03),
        "adaptive": partial(_deep, cx.adaptive, model, room, **search, **patient),
    }


def _deep(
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
    def cell_of(state: jax.Array) -> jax.Array:
        return jnp.round(state[:4] / cell)

    if repeat_charge is not None:
        settings["repeat_charge"] = cx.RepeatCharge(cell=cell_of, charge=repeat_charge)
    values = cx.CellValues(cell=cell_of, capacity=room, revisit=revisit)
    spheres = cx.Hyperspheres(radius=radius, threshold=threshold, metric=distance)
    if build is _with_barriers:
        settings["weight"] = weight
    return build(model.weighted(weight), incorrect=spheres, values=values, **settings)


def _with_barriers(
    model: cx.Model,
    *,
    weight: float,
    cube_barrier: float,
    gripper_barrier: float,
    surcharge: float,
    noise_ceiling: float | None = None,
    detour: float | None = None,
    **settings: Any,
) -> cx.Agent:
    if noise_ceiling is not None:
        settings["noise"] = cx.Noise(ceiling=noise_ceiling, metric=_furthest_body)
    if detour is not None:
        settings["guide"] = round_barriers(weight, cube_barrier, detour)
    barriers = cx.Barriers(
        bodies=lambda state: jnp.stack([state[2:4], state[:2]]),
        radius=(cube_barrier, gripper_barrier),
        threshold=settings["incorrect"].threshold,
        surcharge=surcharge,
    )
    return cx.cmax(model, barriers=barriers, **settings)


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


def _furthest_body(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(*((a[i] - b[i]) ** 2 + (a[i + 1] - b[i + 1]) ** 2 for i in (0, 2))))


def features(goal: jax.Array, state: jax.Array) -> jax.Array:
    """The paper's 15: a direction and a distance for each of five pairs of points."""
    gripper, cube = state[:2], state[2:4]
    offsets = jnp.stack([cube - gripper, cube - goal, gripper - goal, cube, gripper])
    lengths = jnp.linalg.norm(offsets, axis=1, keepdims=True)
    return jnp.hstack([offsets / jnp.maximum(lengths, 1e-6), lengths / _DISTANCE_SCALE]).ravel()
