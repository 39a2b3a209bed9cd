"""One push in MJX. A state is `float[5]`: the gripper's x and y, the cube's x, y and yaw."""

import functools
import math
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cmax_domains._physics import Motion, at_rest, simulator

STRIDE = 0.04
MOVES = STRIDE * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
SUBSTEPS = 10
SCENE = Path(__file__).with_name("scene.xml").read_text(encoding="utf-8")
YAW_STEPS = 16
LATTICE = np.array([0.002] * 4 + [math.pi / 2 / YAW_STEPS])


@functools.cache
def scene(obstacles: bool) -> mujoco.MjModel:
    """The table, with or without its obstacles."""
    spec = mujoco.MjSpec.from_string(SCENE)
    if not obstacles:
        for geom in spec.worldbody.geoms:
            spec.delete(geom)
    return spec.compile()


def pusher(obstacles: bool) -> Callable[[Motion, jax.Array], Motion]:
    """`(motion, action) -> motion`: moves the servo's target one stride from the gripper."""
    simulate = simulator(scene(obstacles), SUBSTEPS)
    return lambda motion, action: simulate(motion, motion.qpos[:2] + jnp.asarray(MOVES)[action])


def model_step(obstacles: bool) -> Callable[[None, jax.Array, jax.Array], jax.Array]:
    """A push from rest, snapped to the lattice."""
    push = pusher(obstacles)
    return lambda params, state, action: snap(push(at_rest(state), action).qpos)


def snap(state: jax.Array) -> jax.Array:
    """The nearest lattice point, which gives the closed list and the cache states to compare.

    A quarter turn leaves a cube as it was, so the yaw wraps.
    """
    return from_cells(jnp.round(state / LATTICE))


def from_cells(cells: jax.Array) -> jax.Array:
    """The state at these whole steps of the lattice."""
    half = YAW_STEPS // 2
    return cells.at[4].set((cells[4] + half) % YAW_STEPS - half) * LATTICE
