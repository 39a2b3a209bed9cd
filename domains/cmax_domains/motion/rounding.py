"""Keeps float32 from calling a collision clear, however far the arm is from the origin.

The arithmetic is done in a frame near the arm. What rounding is left, from storing the geometry
and from long slides, grows with the distance, and every gap must be wider by a bound on it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._robots.linkage import Linkage
from cmax_domains.motion.body import Body
from cmax_domains.motion.shapes import Obstacles, Shape

_GRID = 8.0
"""In metres. The near frame's origin is on such a grid, so that subtracting it loses nothing."""
_EPSILON = 2.0**-23
_PER_SHAPE = 6.0
"""In units of `_EPSILON` times a shape's size: more than its own rounding and that of its test."""


def near_frame(body: Body, obstacles: Obstacles) -> tuple[Body, Obstacles, jax.Array]:
    """Both in a frame near the arm at rest, and its origin. Their vertices are not yet moved.

    There are many of those, so only the few that are tested have the origin taken from them.
    """
    origin = _GRID * jnp.round(jnp.asarray(body.centres)[0] / _GRID)
    screws = jnp.asarray(body.screws)
    shifts = screws[..., 3] + sum(screws[..., k] * origin[k] for k in range(3))
    return (
        body._replace(
            screws=jnp.concatenate([screws[..., :3], shifts[..., None]], axis=-1),
            centres=body.centres - origin[None],
        ),
        obstacles._replace(centres=obstacles.centres - origin[None]),
        origin,
    )


def of_arm(linkage: Linkage, body: Body, origin: jax.Array, poses: jax.Array) -> jax.Array:
    """In metres: more than the error in where any piece is. `body` is in the near frame."""
    sizes = jnp.abs(body.centres).max(axis=1) + jnp.abs(body.spines).max(axis=1) + body.radii
    distance = jnp.abs(origin).max() + jnp.where(body.radii > 0, sizes, 0).max()
    for joint in np.flatnonzero(linkage.screws[:, 2].any(axis=(1, 2))):
        rate, offset = np.abs(linkage.polynomials[joint, -2:]).tolist()
        distance += rate * jnp.abs(poses[linkage.sources[joint]]).max() + offset
    return _of_arm(len(linkage.parents), distance)


def of_shapes(sizes: Any) -> Any:
    """In metres: what a shape adds that reaches so far from the near frame's origin."""
    return _PER_SHAPE * _EPSILON * sizes


def at_most(joints: int, workspace: np.ndarray, shape: Shape) -> float:
    """More than the sweeps allow for between this shape and an arm that stays in the workspace."""
    travel, far = np.ptp(workspace, axis=0).max(), np.abs(workspace).max()
    size = np.linalg.norm(np.ptp(shape.vertices, axis=0)) + shape.ball + travel + _GRID
    return float(_of_arm(joints, far + 2 * travel + _GRID) + (_PER_SHAPE + 10) * _EPSILON * size)


def _of_arm(joints: int, distance: Any) -> Any:
    """About four times the largest error that generated arms of 1 to 12 joints showed."""
    return 2 * (4 + joints) * _EPSILON * distance
