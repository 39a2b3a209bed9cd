"""The model's pushes as a table, which MJX fills once.

On an empty table a push depends only on where the gripper is, seen from the cube, and on the yaw.
A quarter turn makes every push one along +x, and a mirror puts the gripper to the left of the cube.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains.pushing import physics
from cmax_domains.pushing.physics import LATTICE, YAW_STEPS

# In steps of the lattice. A gripper that starts further out than this never touches the cube.
_BEHIND, _AHEAD, _ASIDE = 48, 26, 26
_SHAPE = _BEHIND + 1 + _AHEAD, _ASIDE + 1, YAW_STEPS
_FREE = int(np.prod(_SHAPE))


@functools.cache  # finding the stored table takes a trace of MJX
def model_step() -> Callable[[None, jax.Array, jax.Array], jax.Array]:
    """`physics.model_step` without obstacles, for states on the lattice."""
    live, scene = physics.model_step(False), physics.scene(False)
    gripper_limit = round(scene.actuator_ctrlrange[0, 1] / LATTICE[0])
    cube_limit = round(scene.jnt_range[2, 1] / LATTICE[0])

    def transfer(
        state: jax.Array, action: jax.Array, before: jax.Array, after: jax.Array
    ) -> jax.Array:
        cells, moved = _cells(state), _apart(_cells(after) - _cells(before))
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

    push = cx.tabulate(
        lambda state, action: live(None, state, action),
        num_classes=_FREE + 1,
        classify=_classify,
        example=_example,
        transfer=transfer,
        key="pushes",
    )
    return lambda params, state, action: push(state, action)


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


def _example(number: jax.Array) -> tuple[jax.Array, int]:
    along, across, yaw = jnp.unravel_index(number, _SHAPE)
    across = jnp.where(number == _FREE, 4 * _ASIDE, across)
    return physics.from_cells(jnp.array([along - _BEHIND, across, 0, 0, yaw], float)), 0
