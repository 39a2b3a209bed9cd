"""Where a point of a body is, in JAX, for any kind of joint."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cmax_domains._robots.chain import ancestry
from cmax_domains._robots.description import BALL, FREE, SLIDE


def locator(
    scene: mujoco.MjModel, body: int, point: np.ndarray
) -> Callable[[jax.Array], jax.Array]:
    """`(qpos) -> [3]`. The point is carried from the body inwards, so no frames are multiplied."""

    def locate(qpos: jax.Array) -> jax.Array:
        at = jnp.asarray(point, float)
        for link in map(scene.body, reversed(ancestry(scene, body))):
            joints = [scene.joint(link.jntadr[0] + k) for k in range(link.jntnum[0])]
            if joints and joints[0].type[0] == FREE:
                first = joints[0].qposadr[0]
                at = qpos[first : first + 3] + _turned(qpos[first + 3 : first + 7], at)
                continue
            for joint in reversed(joints):
                first, kind = joint.qposadr[0], joint.type[0]
                shift = qpos[first] - joint.qpos0[0]
                if kind == SLIDE:
                    at = at + shift * joint.axis
                    continue
                half = jnp.append(jnp.cos(shift / 2), jnp.sin(shift / 2) * joint.axis)
                at = joint.pos + _turned(
                    qpos[first : first + 4] if kind == BALL else half, at - joint.pos
                )
                at = _once(at)
            at = link.pos + (
                at if link.quat[0] == 1 else _turned(jnp.asarray(link.quat, float), at)
            )
        return at

    return locate


def _turned(quaternion: jax.Array, vector: jax.Array) -> jax.Array:
    twice = 2 * jnp.cross(quaternion[1:], vector) / jnp.square(quaternion).sum()
    return vector + quaternion[0] * twice + jnp.cross(quaternion[1:], twice)


def _once(point: jax.Array) -> jax.Array:
    """Keeps XLA from working out a long chain again for each number that depends on it."""
    return jax.lax.optimization_barrier(point)
