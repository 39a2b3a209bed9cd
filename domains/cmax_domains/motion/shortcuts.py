"""Shortens a path by replacing stretches of it with straight lines."""

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains.motion.arm import Arm
from cmax_domains.motion.trees import Clearance

_TRIES, _SWEEPS = 8, 16
"""How many lines are tried in a round, and into how many sweeps each is cut."""
_LEAST_GAIN = 0.05
"""In radians. A line that saves less is not worth its corners."""


def shortened(
    arm: Arm, clearance: Clearance, path: jax.Array, key: jax.Array, rounds: int, wanted: jax.Array
) -> jax.Array:
    """`path[joints, n]`, no longer than it was, and padded with its end."""
    # Some of the lines begin at the very start, or end at the goal.
    numbers = jax.random.uniform(key, (rounds, 2, 4 * _TRIES), float, -0.1, 1.1).clip(0, 1)
    numbers = jnp.stack([numbers.min(axis=1), numbers.max(axis=1)], axis=1)
    shares = np.linspace(0, 1, _SWEEPS + 1, dtype=np.float32)[None, :, None]

    def one_round(number: jax.Array, path: jax.Array) -> jax.Array:
        along = jnp.append(0, jnp.cumsum(arm.length(path[:, 1:] - path[:, :-1])))
        places = numbers[number] * along[-1]
        legs = jnp.minimum((along[None, None] <= places[..., None]).sum(axis=2), len(along) - 1) - 1
        within = (places - along[legs]) / jnp.maximum(along[legs + 1] - along[legs], 1e-9)
        ends = path[:, legs] + within[None] * (path[:, legs + 1] - path[:, legs])
        gains = places[1] - places[0] - arm.length(ends[:, 1] - ends[:, 0])
        # Lines that would gain nothing are passed over, but not short ones, which fit more often.
        tried = jnp.argsort(gains < _LEAST_GAIN, stable=True)[:_TRIES]
        ends, legs, gains = ends[..., tried], legs[:, tried], gains[tried]
        cleared = clearance(ends[:, :1] + shares * (ends[:, 1:] - ends[:, :1]))
        gains = jnp.where(cleared == _SWEEPS, gains, 0)
        best = gains.argmax()
        has_room = (legs[1, best] > legs[0, best] + 1) | (along[-2] == along[-1])
        cut = _without_repeats(_spliced(path, legs[:, best], ends[..., best]))
        return jnp.where((gains[best] >= _LEAST_GAIN) & has_room, cut, path)

    return jax.lax.while_loop(
        lambda loop: wanted & (loop[0] < rounds),
        lambda loop: (loop[0] + 1, one_round(*loop)),
        (jnp.int32(0), _without_repeats(path)),
    )[1]


def _spliced(path: jax.Array, legs: jax.Array, ends: jax.Array) -> jax.Array:
    """With the corners between two legs replaced by `ends[joints, 2]`."""
    count = path.shape[1]
    rows = jnp.arange(count)
    after = jnp.minimum(rows + legs[1] - legs[0] - 2, count - 1)
    source = jnp.where(
        rows <= legs[0], rows, jnp.where(rows <= legs[0] + 2, count + rows - legs[0] - 1, after)
    )
    return jnp.hstack([path, ends])[:, source]


def _without_repeats(path: jax.Array) -> jax.Array:
    new = jnp.append(True, (jnp.abs(path[:, 1:] - path[:, :-1]) > 1e-6).any(axis=0))
    rows = jnp.arange(len(new))
    return path[:, jnp.minimum((jnp.cumsum(new)[None] <= rows[:, None]).sum(axis=1), len(new) - 1)]
