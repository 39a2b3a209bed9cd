"""Whether a pose, or the whole of a move, is free. Poses lie along the last axis."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._robots.linkage import Linkage
from cmax_domains._robots.solids import Blocks
from cmax_domains.reach.neighbours import Neighbours

_SAME = 1e-4
"""A squared distance that shrinks by a smaller share than this has only been rounded."""


@dataclasses.dataclass(frozen=True, eq=False)
class Collider:
    """Spheres on the arm and on its surroundings, blocks, and which of them may meet.

    A sphere is taken to go straight within each of a move's `pieces`. Its radius includes how far
    its true path can bow out. The linkage, the centres and the blocks are seen from `origin`.
    """

    origin: np.ndarray  # [3]: a point near the arm
    linkage: Linkage
    centres: np.ndarray  # [spheres, 3] at rest
    radii: np.ndarray
    frames: np.ndarray
    moving: int  # the first so many cover all that moves
    pairs: np.ndarray  # int[2, n]: spheres
    blocks: Blocks
    meetings: np.ndarray  # int[2, m]: a sphere and a block
    neighbours: list[Neighbours]
    pieces: int
    turn: float  # the most that a piece turns any frame

    def spheres(self, states: Any) -> jax.Array:
        """`[joints, B] -> [spheres, 3, B]`, in the frame of the robot's file."""
        return self._spheres(states) + jnp.asarray(self.origin[None, :, None], float)

    def _spheres(self, states: Any) -> jax.Array:
        return jax.lax.optimization_barrier(self.linkage.points(states, self.centres, self.frames))

    def overlaps(self, states: jax.Array, boxes: jax.Array | None = None) -> jax.Array:
        """`bool[B]`: whether a pose touches itself, a block, or one of `boxes[n, 2, 3]`."""
        (a, b), spheres = self.pairs, self._spheres(states)
        gaps = [-table.depth(states)[None] for table in self.neighbours]
        gaps += [
            _squared(_apart(spheres, a, b)) - np.square(self.radii[a] + self.radii[b])[:, None]
        ]
        for rows, blocks in self._obstacles(boxes):
            away = blocks.outwards(blocks.local(spheres[rows]))
            gaps.append(_squared(away) - jnp.square(self.radii[rows] + blocks.balls)[:, None])
        return _any_negative(gaps)

    def blocked(self, before: jax.Array, after: jax.Array) -> jax.Array:
        """`bool[B]`: whether a move touches anything known. One that leaves an overlap does not."""
        gaps = [-table.deepening(before, after)[None] for table in self.neighbours]
        for first, last in itertools.pairwise(self._ends(before, after)):
            gaps.append(self._between_spheres(first, last))
            gaps.append(self._to_blocks(first, last, *self._obstacles(None)[0]))
        return _any_negative(gaps)

    def touches(self, states: jax.Array, boxes: jax.Array) -> jax.Array:
        """`overlaps`, with the boxes alone."""
        rows, blocks = self._obstacles(boxes)[1]
        return _any_negative(
            [blocks.distances(self._spheres(states)[rows]) - self.radii[rows, None]]
        )

    def hits(self, before: jax.Array, after: jax.Array, boxes: jax.Array) -> jax.Array:
        """`blocked`, by the boxes alone."""
        pieces = itertools.pairwise(self._ends(before, after))
        return _any_negative(
            [self._to_blocks(*ends, *self._obstacles(boxes)[1]) for ends in pieces]
        )

    def _ends(self, before: jax.Array, after: jax.Array) -> list[jax.Array]:
        between = (before + (after - before) * (k / self.pieces) for k in range(1, self.pieces))
        return [self._spheres(states) for states in (before, *between, after)]

    def _obstacles(self, boxes: jax.Array | None) -> list[tuple[np.ndarray, Blocks]]:
        known = [(self.meetings[0], self.blocks.take(self.meetings[1]))]
        if boxes is None:
            return known
        rows, columns = np.indices((self.moving, len(boxes))).reshape(2, -1)
        upright = Blocks.upright(boxes[columns])
        centres = upright.centres - jnp.asarray(self.origin[None], float)
        return [*known, (rows, upright._replace(centres=centres, discs=np.zeros(len(rows))))]

    def _between_spheres(self, first: jax.Array, last: jax.Array) -> jax.Array:
        a, b = self.pairs
        start, end = _apart(first, a, b), _apart(last, a, b)
        at_start, at_end = _squared(start), _squared(end)
        way = [y - x for x, y in zip(start, end, strict=True)]
        # From the nearest point itself: on a long move, a difference of squares would lose it.
        share = jnp.clip(-_dot(start, way) / (_squared(way) + 1e-30), 0, 1)
        least = _squared([x + share * step for x, step in zip(start, way, strict=True)])
        # Two spheres that turn together keep their distance, although their chords dip.
        closer = (at_end < at_start * (1 - _SAME)) | (
            least < at_start * (1 - _SAME - 0.3 * self.turn**2)
        )
        needed = np.square((self.radii[a] + self.radii[b]) * (1 + 0.2 * self.turn**2))
        return jnp.where(closer, least - needed[:, None], 0)

    def _to_blocks(
        self, first: jax.Array, last: jax.Array, rows: np.ndarray, blocks: Blocks
    ) -> jax.Array:
        """A convex block lies behind the plane that touches it nearest to the chord's middle."""
        start, end = blocks.local(first[rows]), blocks.local(last[rows])
        away = blocks.outwards([(x + y) / 2 for x, y in zip(start, end, strict=True)])
        distance = jnp.sqrt(_squared(away))
        way = [y - x for x, y in zip(start, end, strict=True)]
        rise = _dot(away, way) / (2 * distance + 1e-30)
        gap = distance - jnp.abs(rise) - (self.radii[rows] + blocks.balls)[:, None]
        out = blocks.outwards(start)
        overlapping = jnp.sqrt(_squared(out)) < (self.radii[rows] + blocks.balls)[:, None]
        # It must leave from the outset, or it could pass through a plate and end further away.
        leaving = _dot(out, way) >= -2 * _SAME * _squared(out)
        return jnp.where(overlapping & leaving, 0, gap)


def _apart(spheres: jax.Array, a: np.ndarray, b: np.ndarray) -> list[jax.Array]:
    return [spheres[a, k] - spheres[b, k] for k in range(3)]


def _dot(a: list[jax.Array], b: list[jax.Array]) -> jax.Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _squared(vector: list[jax.Array]) -> jax.Array:
    return _dot(vector, vector)


def _any_negative(gaps: list[jax.Array]) -> jax.Array:
    """As booleans: on a CPU, a minimum of floats goes to a library and is several times slower."""
    return jnp.stack([(gap < 0).any(axis=0) for gap in gaps]).any(axis=0)
