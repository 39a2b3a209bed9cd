"""The quick test of sweeps: capsules clear most pairs of shapes, and flag the rest as bits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._loops import most
from cmax_domains.motion import rounding
from cmax_domains.motion.body import STRAYS, Body
from cmax_domains.motion.kinematics import carried, dot, product
from cmax_domains.motion.shapes import Obstacles

_BITS = 32
"""So many shapes are flagged in one integer."""
_ones = jax.lax.population_count


class Flags(NamedTuple):
    """The pairs that may touch in each sweep."""

    words: jax.Array  # int32[words, pieces, sweeps]: bits for other pieces, then for obstacles
    counts: jax.Array  # [pieces, sweeps]
    first_obstacle: int  # its bit

    def pair(self, sweep: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The piece and the other shape of a sweep's flagged pair of that rank."""
        piece, rank = locate(self.counts.T[sweep], rank)
        words = self.words[:, piece, sweep].T
        word, rank = locate(_ones(words), rank)
        bits = jnp.take_along_axis(words, word[:, None], 1, mode="clip")
        up_to = _ones(bits & ((2 << np.arange(_BITS)) - 1).astype(np.int32)[None])
        bit = _BITS * word + (up_to <= rank[:, None]).sum(axis=1, dtype=jnp.int32)
        row = bit - self.first_obstacle
        return piece, jnp.where(row < 0, bit, len(self.counts) + row)


class _Capsules(NamedTuple):
    """Each holds the points centre ± spine ± shift, widened by its radius."""

    centres: jax.Array  # [3, pieces, sweeps]
    spines: jax.Array
    shifts: jax.Array
    radii: jax.Array  # [pieces, sweeps]


def flagged(
    body: Body,
    obstacles: Obstacles,
    motions: jax.Array,
    turned: jax.Array,
    margin: jax.Array,
    itself: bool,
) -> Flags:
    """`turned[joints, sweeps]` is how far the joints go. Sweeps end at the last `motions`."""
    own, pieces = _swept(body, motions, turned), len(body.frames)
    inverse = 1 / (dot(own.spines, own.spines) + 1e-12)

    def near_obstacles(rows: jax.Array) -> jax.Array:
        some = Obstacles._make([*(column[rows] for column in obstacles[:-1]), len(rows)])
        paddings = jnp.where(some.padded[:, None], body.paddings[None], 0)
        margins = margin + paddings + (some.balls + rounding.of_shapes(some.reaches))[:, None]
        return _near_boxes(own, inverse, some, margins) & some.checked[..., None]

    def near_pieces(rows: jax.Array) -> jax.Array:
        return _near_capsules(own, inverse, rows, margin) & body.checked.T[rows][..., None]

    words = _words(near_obstacles, obstacles.count, len(obstacles.balls), own.radii.shape)
    first_obstacle = 0
    if itself:
        numbers = jnp.arange(1, pieces + 1, dtype=jnp.int32)
        used = jnp.where(body.checked.any(axis=0), numbers, 0).max()
        first = _words(near_pieces, used, pieces, own.radii.shape)
        words, first_obstacle = jnp.vstack([first, words]), _BITS * len(first)
    return Flags(words, sum(map(_ones, words[1:]), _ones(words[0])), first_obstacle)


def running(counts: jax.Array) -> jax.Array:
    """Running sums along the last axis. For short rows a product is quicker than `cumsum`."""
    steps = np.triu(np.ones((counts.shape[-1],) * 2, np.float32))
    return jnp.matmul(counts.astype(jnp.float32), steps, precision="highest").astype(jnp.int32)


def locate(counts: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Among groups of these sizes, which has the item of each rank, and its rank in there."""
    before = running(counts) <= rank[:, None]
    group = jnp.minimum(before.sum(axis=1, dtype=jnp.int32), counts.shape[1] - 1)
    return group, rank - jnp.where(before, counts, 0).sum(axis=1, dtype=jnp.int32)


def _swept(body: Body, motions: jax.Array, turned: jax.Array) -> _Capsules:
    pieces, (joints, count) = len(body.frames), turned.shape
    is_point = jnp.repeat(jnp.array([[1.0], [0.0]], body.centres.dtype), pieces, axis=0)
    vectors = jnp.hstack([jnp.vstack([body.centres, body.spines]), is_point])
    moved = carried(motions, jnp.tile(body.frames, 2), vectors).swapaxes(0, 1)
    (centre, shift), (spine, swing) = (
        ((each[..., -count:] + each[..., :count]) / 2, (each[..., -count:] - each[..., :count]) / 2)
        for each in (moved[:, :pieces], moved[:, pieces:])
    )
    bent = product("xj,jb->xb", body.bends[:, 0].reshape(-1, joints), turned)
    strays = sum(bent.reshape(pieces, joints, -1)[:, j] * turned[j][None] for j in range(joints))
    radii = body.radii[:, None] + jnp.sqrt(dot(swing, swing)) + STRAYS * strays
    return _Capsules(centre, spine, shift, radii)


def _words(
    near: Callable[[jax.Array], jax.Array], used: jax.Array, room: int, shape: tuple[int, ...]
) -> jax.Array:
    """Packs the bits `near(rows)`, which are false from row `used` on."""

    def bits(rows: jax.Array) -> jax.Array:
        return near(rows).astype(jnp.int32) << (rows % _BITS)[:, None, None]

    def with_word(number: jax.Array, words: jax.Array) -> jax.Array:
        rows = number * _BITS, jnp.minimum(used, (number + 1) * _BITS)
        word = jax.lax.fori_loop(*rows, lambda row, word: word | bits(row[None])[0], blank[0])
        return jax.lax.dynamic_update_index_in_dim(words, word, number, 0)

    if jax.default_backend() != "cpu":
        groups = np.split(np.arange(room, dtype=np.int32), range(_BITS, room, _BITS))
        return jnp.stack([bits(jnp.asarray(rows)).sum(axis=0, dtype=jnp.int32) for rows in groups])
    # A CPU is quickest with one row at a time, and then spends nothing on those not used.
    used = most(used)
    blank = jnp.zeros((-(-room // _BITS), *shape), jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), -(-used // _BITS), with_word, blank)


def _near_boxes(
    own: _Capsules, inverse: jax.Array, block: Obstacles, margins: jax.Array
) -> jax.Array:
    """`bool[obstacles, pieces, sweeps]`. The plane tried is through the box's nearest point."""

    def local(vector: list[jax.Array]) -> list[Any]:
        return [
            sum(block.axes[:, k, a, None, None] * vector[k] for k in range(3)) for a in range(3)
        ]

    def outwards(point: list[jax.Array]) -> list[jax.Array]:
        halves = block.halves.T[..., None, None]
        return [x - jnp.clip(x, -half, half) for x, half in zip(point, halves, strict=True)]

    centre = local([own.centres[k] - block.centres[:, k, None, None] for k in range(3)])
    spine, shift = local([*own.spines]), local([*own.shifts])
    along = jnp.clip(-dot(outwards(centre), spine) * inverse, -1, 1)
    normal = outwards([c + along * s for c, s in zip(centre, spine, strict=True)])
    square, slope = dot(normal, normal), dot(normal, spine)
    gap = square - along * slope - jnp.abs(slope) - jnp.abs(dot(normal, shift))
    return _within(gap, square, own.radii[None] + margins[..., None])


def _near_capsules(
    own: _Capsules, inverse: jax.Array, rows: jax.Array, margin: jax.Array
) -> jax.Array:
    """`bool[rows, pieces, sweeps]`. The plane tried is between the segments' nearest points."""
    offset = [centre[None] - centre[rows][:, None] for centre in own.centres]
    shift = [each[None] - each[rows][:, None] for each in own.shifts]
    a, b = [each[None] for each in own.spines], [each[rows][:, None] for each in own.spines]
    both, of_b = dot(a, b), inverse[rows][:, None]
    along_b = jnp.clip(dot(offset, b) * of_b, -1, 1)
    along_a = jnp.clip((along_b * both - dot(offset, a)) * inverse[None], -1, 1)
    along_b = jnp.clip((dot(offset, b) + along_a * both) * of_b, -1, 1)
    normal = [offset[k] + along_a * a[k] - along_b * b[k] for k in range(3)]
    gap = dot(normal, offset) - sum(jnp.abs(dot(normal, each)) for each in (a, b, shift))
    return _within(gap, dot(normal, normal), own.radii[None] + own.radii[rows][:, None] + margin)


def _within(gap: jax.Array, square: jax.Array, radius: jax.Array) -> jax.Array:
    """Whether a gap along a normal, whose length squared is given, may be under the radius."""
    return ~(gap * jnp.abs(gap) > radius**2 * square)
