"""The model's pushes as a table, which MJX has filled.

On an empty table a push depends only on where the gripper is, seen from the cube, and on the yaw.
A quarter turn makes every push one along +x, and a mirror puts the gripper to the left of the cube.
After changing the physics, write it again with `python scripts/push_table.py`.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains.pushing import physics
from cmax_domains.pushing.physics import LATTICE, YAW_STEPS

# In steps of the lattice. A gripper that starts further out than this never touches the cube.
_BEHIND, _AHEAD, _ASIDE = 48, 26, 26
_SHAPE = _BEHIND + 1 + _AHEAD, _ASIDE + 1, YAW_STEPS
_FREE = int(np.prod(_SHAPE))
"""The last class: a push that meets nothing."""
CLASSES, FILE = _FREE + 1, Path(__file__).with_name("pushes.npy")
"""The file is `int8[CLASSES, 5]`: what a push along +x changes, in steps of the lattice."""


@functools.cache
def model_step() -> Callable[[None, jax.Array, jax.Array], jax.Array]:
    """`physics.model_step` without obstacles, for states on the lattice."""
    table, scene = np.load(FILE), physics.scene(False)
    gripper_limit = round(scene.actuator_ctrlrange[0, 1] / LATTICE[0])
    cube_limit = round(scene.jnt_range[2, 1] / LATTICE[0])

    def step(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
        cells, row = _cells(state), _apart(_classify(state, action))
        moved = _apart(jnp.asarray(table)[row].astype(jnp.int32))
        cos, sin, side = _apart(
            [*_direction(action), jnp.where(_offset(cells, action)[1] < 0, -1, 1)]
        )
        gripper, cube = (
            [
                cells[i] + cos * moved[i] - sin * side * moved[i + 1],
                cells[i + 1] + sin * moved[i] + cos * side * moved[i + 1],
            ]
            for i in (0, 2)
        )
        # A cube at the end of its range stops, and the gripper with it.
        stopped = [jnp.clip(x, -cube_limit, cube_limit) for x in cube]
        gripper = [
            jnp.clip(own + short - full, -gripper_limit, gripper_limit)
            for own, short, full in zip(gripper, stopped, cube, strict=True)
        ]
        yaw = (cells[4] + side * moved[4] + YAW_STEPS // 2) % YAW_STEPS - YAW_STEPS // 2
        return _apart(jnp.stack(_apart([*gripper, *stopped, yaw])).astype(state.dtype) * LATTICE)

    return step


def simulated(classes: np.ndarray) -> np.ndarray:
    """These rows of the table, from MJX."""
    push = physics.model_step(False)

    def row(number: jax.Array) -> jax.Array:
        along, across, yaw = jnp.unravel_index(number, _SHAPE)
        across = jnp.where(number == _FREE, 4 * _ASIDE, across)
        before = physics.from_cells(jnp.array([along - _BEHIND, across, 0, 0, yaw], float))
        return _cells(push(None, before, jnp.int32(0))) - _cells(before)

    return np.array(jax.jit(jax.vmap(row))(classes), np.int8)


def _cells(state: jax.Array) -> jax.Array:
    return _apart(jnp.round(state / LATTICE).astype(jnp.int32))


def _apart(arrays: Any) -> Any:
    """Keeps a CPU from working these out again for each number that depends on them."""
    return jax.lax.optimization_barrier(arrays) if jax.default_backend() == "cpu" else arrays


def _direction(action: jax.Array) -> jax.Array:
    return jnp.asarray(np.sign(physics.MOVES), jnp.int32)[action]


def _offset(cells: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From the cube to the gripper: along the push, and to its left."""
    (cos, sin), x, y = _direction(action), cells[0] - cells[2], cells[1] - cells[3]
    return cos * x + sin * y, cos * y - sin * x


def _classify(state: jax.Array, action: jax.Array) -> jax.Array:
    cells = _cells(state)
    along, across = _offset(cells, action)
    yaw = jnp.where(across < 0, -cells[4], cells[4]) % YAW_STEPS
    near = (along >= -_BEHIND) & (along <= _AHEAD) & (abs(across) <= _ASIDE)
    return jnp.where(near, ((along + _BEHIND) * _SHAPE[1] + abs(across)) * _SHAPE[2] + yaw, _FREE)
