"""A piece of the arm and another shape, in the form that the exact test takes.

The other is another piece, or the number of pieces plus that of an obstacle.
"""

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._robots.linkage import Linkage
from cmax_domains.motion import gjk, rounding
from cmax_domains.motion.body import Body
from cmax_domains.motion.kinematics import dot, motions_of
from cmax_domains.motion.shapes import Obstacles


def touching_point(
    linkage: Linkage,
    body: Body,
    obstacles: Obstacles,
    pose: jax.Array,
    piece: jax.Array,
    other: jax.Array,
) -> jax.Array:
    """The point of one piece that is nearest to one obstacle."""
    body, obstacles, origin = rounding.near_frame(body, obstacles)
    motions, ends = motions_of(linkage, body.screws, pose[:, None]), jnp.zeros((2, 1), jnp.int32)
    support, guess, _ = difference(body, obstacles, origin, motions, ends, piece[None], other[None])
    away, point = jnp.split(gjk.nearest(support, guess)[:, 0], 2)
    return origin + point - away * body.balls[piece] / jnp.sqrt(dot(away, away) + 1e-12)


def difference(
    body: Body,
    obstacles: Obstacles,
    origin: jax.Array,
    motions: jax.Array,
    ends: jax.Array,
    piece: jax.Array,
    other: jax.Array,
) -> tuple[gjk.Support, jax.Array, jax.Array]:
    """Each piece, swept between the poses `ends[2, pairs]`, less the other shape.

    The first three arguments are from `near_frame`. It returns the support, with the piece's own
    point; a first direction; and the gap that the two need for their balls, padding and rounding.
    """
    pieces = len(body.frames)
    is_piece, row = other < pieces, jnp.maximum(other - pieces, 0)

    def of_other(own: jax.Array, theirs: jax.Array) -> jax.Array:
        chosen = is_piece.reshape(-1, *[1] * (own.ndim - 1))
        return jnp.where(chosen, own[jnp.minimum(other, pieces - 1)], theirs[row])

    mover, holder = (
        jnp.moveaxis(motions[frames[None], :, :, ends], (3, 2), (0, 1))
        for frames in (body.frames[piece], frame_of(body, other))
    )
    # The piece as the other's frame sees it: [3, 4, 2, pairs].
    mover = mover - holder * np.array([0, 0, 0, 1.0], np.float32)[:, None, None]
    seen = dot(holder[:, :3, None], mover[:, None])
    own = jnp.tile(body.vertices[piece] - origin[None, :, None], (2, 1, 1))
    theirs = of_other(body.vertices, obstacles.vertices) - origin[None, :, None]
    reaches = _length(body.centres) + _length(body.spines) + body.radii
    sizes = jnp.maximum(reaches[piece], of_other(reaches, obstacles.reaches))
    scale = gjk.scale_for(sizes)

    def support(direction: jax.Array) -> jax.Array:
        local = dot(seen[:, :3], direction[:, None, None])
        corners = gjk.lowest(own, local.reshape(3, -1), jnp.tile(scale, 2))
        points = _apply(seen, corners.reshape(local.shape))
        heights = dot(points, direction[:, None])
        point = jnp.where(heights[0] <= heights[1], points[:, 0], points[:, 1])
        return jnp.concatenate([point - gjk.lowest(theirs, -direction, scale), point])

    centre = _apply(seen[:, :, 0], body.centres[piece].T)
    offset = centre - of_other(body.centres, obstacles.centres).T
    axes, halves = jnp.moveaxis(obstacles.axes[row], 0, -1), obstacles.halves[row].T
    within = jnp.clip(dot(axes, offset[:, None]), -halves, halves) * jnp.where(is_piece, 0, 0.99)
    guess = offset - dot(axes.swapaxes(0, 1), within[:, None])
    balls = body.balls[piece] + of_other(body.balls, obstacles.balls)
    padding = jnp.where(obstacles.padded[row] & ~is_piece, body.paddings[piece], 0)
    return support, guess, balls + padding + gjk.error_at(scale) + rounding.of_shapes(sizes)


def frame_of(body: Body, other: jax.Array) -> jax.Array:
    """The frame in which the other shape is fixed."""
    return jnp.append(body.frames, 0)[jnp.minimum(other, len(body.frames))]


def _length(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt(dot(vectors.T, vectors.T))


def _apply(motion: jax.Array, point: jax.Array) -> jax.Array:
    return dot(motion.swapaxes(0, 1), point[:, None]) + motion[:, 3]
