"""The agents for pushing, and their settings."""

from functools import partial

import jax
import jax.numpy as jnp

import cmax_jax as cx

_CACHE = 2**15
_DISTANCE_SCALE = 0.2


def presets(model: cx.Model, true_model: cx.Model) -> dict[str, dict[str, partial[cx.Agent]]]:
    """Preset, then agent, to the function that builds it."""
    learning = {
        "updates": 5,
        "batch_size": 64,
        "learning_rate": 1e-3,
        "l2": 1e-2,
        "hindsight": 0.8,
        "cache": _CACHE,
    }
    search = {"expansions": 5, **learning}
    spheres = {"radius": 0.02, "threshold": 0.01, "penalty": 1e4}
    paper = {
        "cmax": partial(_algorithm_3, model, **search, **spheres),
    }
    return {"paper": paper}


def _algorithm_3(
    model: cx.Model, *, expansions: int, radius: float, threshold: float, penalty: float, cache: int, **learning: float
) -> cx.Agent:
    values, replay = _learning(**learning)
    spheres = cx.Hyperspheres(radius=radius, threshold=threshold, metric=distance)
    return cx.cmax(
        model, expansions, penalty, incorrect=spheres, values=values, replay=replay, cache=cache
    )


def _learning(updates, batch_size, learning_rate, l2, hindsight):
    values = cx.MLPValues(features=features, learning_rate=learning_rate, l2=l2)
    replay = cx.Replay(updates=updates, batch_size=batch_size, hindsight=hindsight, achieved_goal=lambda state: state[2:4])
    return values, replay


def distance(a: jax.Array, b: jax.Array) -> jax.Array:
    """Euclidean in the positions of the gripper and the cube; the yaw does not count."""
    return jnp.sqrt(sum((a[i] - b[i]) ** 2 for i in range(4)))


def features(goal: jax.Array, state: jax.Array) -> jax.Array:
    """The paper's 15: a direction and a distance for each of five pairs of points."""
    gripper, cube = state[:2], state[2:4]
    offsets = jnp.stack([cube - gripper, cube - goal, gripper - goal, cube, gripper])
    lengths = jnp.linalg.norm(offsets, axis=1, keepdims=True)
    return jnp.hstack([offsets / jnp.maximum(lengths, 1e-6), lengths / _DISTANCE_SCALE]).ravel()
