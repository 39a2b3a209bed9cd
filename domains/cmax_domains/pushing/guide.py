"""A heuristic that takes the cube round the barriers, and the gripper round the cube."""

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains._fields import Field
from cmax_domains.pushing import physics

STAND_OFF = 0.05
_FIELD = Field(np.full(2, -0.36), 0.024, np.ones((31, 31)))  # the cube's range


def round_barriers(weight: float, radius: float, detour: float) -> cx.Guide:
    """A metre at the centre of a cube's barrier counts as `1 + detour`."""

    def prepare(now: cx.Situation) -> jax.Array:
        """`[3, x, y]`: the distance, and the direction in which it rises."""
        assert now.barriers is not None
        distances = _FIELD.distances(now.goal, now.barriers[0], radius, detour)
        slope = jnp.stack(jnp.gradient(distances))
        return jnp.concatenate(
            [distances[None], slope / jnp.maximum(jnp.hypot(*slope), 1e-6)[None]]
        )

    def heuristic(field: jax.Array, goal: jax.Array, state: jax.Array) -> jax.Array:
        distance, *uphill = (_FIELD.read(layer, state[2:4]) for layer in field)
        approach = sum(jnp.abs(state[k] - state[k + 2] - STAND_OFF * uphill[k]) for k in (0, 1))
        # Rounded, so that the last bit, which varies with the compiler, does not settle ties.
        return weight * jnp.round(64 * (approach + 1.2 * distance) / physics.STRIDE) / 64

    return cx.Guide(prepare=prepare, heuristic=heuristic)
