"""Whether short straight moves of the joints touch anything, anywhere along their length.

During such a *sweep* a piece stays within the hull of where it begins and ends, widened by a bound
on how its path is curved. Capsules clear most pairs of shapes. The few that they flag are packed
together and tested exactly. Sweeps lie along the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._robots.linkage import Linkage
from cmax_domains.motion import gjk, pairs, rounding
from cmax_domains.motion.body import STRAYS, Body
from cmax_domains.motion.flags import flagged, locate, running
from cmax_domains.motion.kinematics import motions_of
from cmax_domains.motion.shapes import Obstacles

_MOST_PAIRS = 64
"""How many flagged pairs are tested at once."""


class Cleared(NamedTuple):
    """How far each path is clear.

    Attributes:
        sweeps: How many of its sweeps are, before the first that may touch something.
        piece: A piece that does so in that sweep, if there is one.
        other: What it meets: another piece, or the number of pieces plus that of an obstacle.
    """

    sweeps: jax.Array
    piece: jax.Array
    other: jax.Array


def clear(
    linkage: Linkage,
    body: Body,
    obstacles: Obstacles,
    paths: jax.Array,
    margin: float,
    itself: bool = True,
) -> Cleared:
    """Tests `paths[joints, sweeps + 1, B]`. Without `itself`, only against the obstacles."""
    joints, length, width = paths.shape[0], paths.shape[1] - 1, paths.shape[2]
    poses = paths.reshape(joints, -1)
    body, obstacles, origin = rounding.near_frame(body, obstacles)
    error = rounding.of_arm(linkage, body, origin, poses)
    motions = motions_of(linkage, body.screws, poses)
    turned = jnp.abs(poses[:, width:] - poses[:, :-width])
    flags = flagged(body, obstacles, motions, turned, margin + error, itself)
    totals, size = flags.counts.sum(axis=0, dtype=jnp.int32), min(_MOST_PAIRS, 2 * length * width)
    step, path = np.divmod(np.arange(length * width, dtype=np.int32), width)
    slots, pieces = jnp.arange(size, dtype=jnp.int32), len(body.frames)
    others = pieces + len(obstacles.balls)

    def left(loop: tuple[jax.Array, jax.Array]) -> jax.Array:
        """How many pairs of each sweep are untested. None after a path's first touch matter."""
        tested, first = loop
        return jnp.where(step < jnp.tile(first // (pieces * others), length), totals - tested, 0)

    def test_some(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        waiting = left(loop)
        ends, (sweep, rank) = running(waiting[None])[0], locate(waiting[None], slots)
        piece, other = flags.pair(sweep, rank + loop[0][sweep])
        wanted, ends_of = slots < ends[-1], jnp.stack([sweep, sweep + width])
        bends, own = body.bends[piece, pairs.frame_of(body, other)], turned.T[sweep]
        gaps = margin + error + STRAYS * ((bends * own[:, None]).sum(axis=2) * own).sum(axis=1)
        support, guess, more = pairs.difference(
            body, obstacles, origin, motions, ends_of, piece, other
        )
        apart = gjk.are_apart(lambda direction: support(direction)[:3], guess, gaps + more, wanted)
        # One number names the sweep and the pair, so that the least is the first touch.
        found = (sweep // width * pieces + piece) * others + other
        hit = (wanted & ~apart)[None] & (sweep[None] % width == path[:width, None])
        first = jnp.minimum(loop[1], jnp.where(hit, found[None], loop[1][:, None]).min(axis=1))
        return loop[0] + jnp.clip(size - (ends - waiting), 0, waiting), first

    start = jnp.zeros_like(totals), jnp.full(width, length * pieces * others, jnp.int32)
    _, first = jax.lax.while_loop(lambda loop: (left(loop) > 0).any(), test_some, start)
    return Cleared(first // (pieces * others), first // others % pieces, first % others)
