"""Covers of an arm's shapes, followed through its sampled poses to see which can meet."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import mujoco
import numpy as np

from cmax_domains._robots.extent import check_extent
from cmax_domains._robots.linkage import Linkage
from cmax_domains._robots.solids import Blocks
from cmax_domains.reach.arm import SAMPLES, Arm
from cmax_domains.reach.covers import cover
from cmax_domains.reach.gauge import Gauge

_TIGHT = 0.02
"""As a share of the reach: a cover that stands out no further than this needs no more spheres."""
_LARGEST_TURN = 0.25
"""In radians: a move that turns a link further is checked in several straight pieces."""
_NEAR = 8.0
"""In metres. Within this distance of an origin, float32 rounds by micrometres, which is ignored."""
_ROUNDING = 2.0**-22
"""The error that one joint, or the test against a block, can add, as a share of the distance."""
_DESCENTS = 24


def rounding(distances: np.ndarray | float, steps: int) -> np.ndarray:
    """How far float32 can misplace a point in so many steps that work at these distances."""
    return _ROUNDING * steps * np.where(np.asarray(distances) > 2 * _NEAR, distances, 0)


@dataclasses.dataclass(eq=False)
class Spheres:
    """A growing list of spheres. Their radii include how far their paths bow out in a move.

    They are seen from an origin near the arm, and a rail that leads far from there widens them.
    """

    arm: Arm
    origin: np.ndarray
    centres: np.ndarray  # [n, 3], at rest
    radii: np.ndarray
    frames: np.ndarray
    places: np.ndarray  # [n, 3, poses]

    @staticmethod
    def none(arm: Arm) -> "Spheres":
        """No spheres yet."""
        places = np.zeros((0, 3, arm.poses.shape[1]), np.float32)
        origin = 2 * _NEAR * np.round(arm.linkage.tip / (2 * _NEAR))
        return Spheres(arm, origin, np.zeros((0, 3)), np.zeros(0), np.zeros(0, int), places)

    def add(
        self, gauge: Gauge, solids: Sequence[Sequence[int]], most: int, tight: float = _TIGHT
    ) -> list[np.ndarray]:
        """Covers each group of shapes, with at most `most` spheres beyond one for each.

        Returns the numbers of each group's spheres.
        """
        arm, first = self.arm, len(self.radii)
        polytopes = [[gauge.polytope(shape) - self.origin for shape in solid] for solid in solids]
        centres, radii, owners = cover(polytopes, len(solids) + most, tight * arm.reach)
        bodies = arm.chain.model.geom_bodyid[gauge.wholes[[solid[0] for solid in solids]]]
        frames = arm.linkage.frame_of[bodies][owners]
        places, before, after = (
            np.einsum("nijb,nj->nib", motions[frames, :, :3], centres.astype(np.float32))
            + motions[frames, :, 3]
            for motions in self._motions
        )
        check_extent(
            "in some poses within its joints' limits (see --limit), the arm",
            places[frames > 0].swapaxes(1, 2) + self.origin,
        )
        involved = np.abs(centres).max(axis=1), np.abs(places).max(axis=(1, 2))
        of_joints = max(np.abs(self.linkage.screws).max(), np.abs(arm.poses).max())
        furthest = np.maximum(*involved).clip(of_joints)
        radii += rounding(furthest, len(self.linkage.parents) + 2)
        bows = np.linalg.norm(places - (before + after) / 2, axis=1).max(axis=1)
        self.centres = np.vstack([self.centres, centres])
        self.radii = np.append(self.radii, radii + 1.25 * bows)  # the sample may miss the worst
        self.frames, self.places = np.append(self.frames, frames), np.vstack([self.places, places])
        return [first + np.flatnonzero(owners == number) for number in range(len(solids))]

    def gaps(self, rows: np.ndarray, blocks: Blocks | None) -> np.ndarray:
        """`[n, poses]`, for `rows[2, n]`: two spheres, or a sphere and always the same block."""
        if blocks is not None:
            return blocks.gaps_to(rows[1, 0], self.places[rows[0]]) - self.radii[rows[0], None]
        offsets = self.places[rows[0]] - self.places[rows[1]]
        distances = np.sqrt(np.einsum("nkb,nkb->nb", offsets, offsets))
        return distances - self.radii[rows].sum(axis=0)[:, None]

    def least_gaps(
        self, rows: np.ndarray, with_block: np.ndarray, blocks: Blocks, poses: np.ndarray
    ) -> np.ndarray:
        """How close each of `rows[2, n]` gets, by moving one joint at a time from `poses[:, n]`."""
        (low, high), each = self.arm.chain.one_turn.T[..., None, None], np.arange(len(with_block))
        ways = np.kron(np.eye(self.arm.joints), [-1, 1])[:, None] * (high - low)
        lower, upper = self.arm.chain.limits.T[..., None, None]
        least, steps = np.full(len(each), np.inf), np.full(len(each), 1 / 16)
        for _ in range(_DESCENTS):
            tried = np.clip(poses[..., None] + steps[:, None] * ways, lower, upper)
            own, other = self._placed(np.where(with_block, rows[0], rows), tried)
            gaps = np.linalg.norm(own - other, axis=1)
            gaps[~with_block] -= self.radii[rows[1, ~with_block], None]
            for block in np.unique(rows[1, with_block]):
                some = with_block & (rows[1] == block)
                gaps[some] = blocks.gaps_to(block, own[some])
            better = gaps.min(axis=1) < least
            poses = np.where(better, tried[:, each, gaps.argmin(axis=1)], poses)
            least, steps = np.minimum(least, gaps.min(axis=1)), np.where(better, steps, steps / 2)
        return least - self.radii[rows[0]]

    def _placed(self, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """`[2, n, 3, B]`: the spheres `rows[2, n]`, each in its own `poses[joints, n, B]`."""
        flat, spheres = poses.reshape(len(poses), -1), rows.repeat(poses.shape[2], axis=1)
        points, found, batch = np.insert(self.centres, 3, 1, axis=1), [], 3 * SAMPLES
        for first in range(0, flat.shape[1], batch):
            some = spheres[:, first : first + batch]
            # Padded to the size of `_motions`, so that nothing more is compiled.
            motions = np.asarray(self._frames(flat.take(first + np.arange(batch), 1, mode="clip")))
            carrying = motions[self.frames[some], :, :, np.arange(some.shape[1])]
            found.append(np.einsum("snij,snj->sni", carrying, points[some]))
        return np.hstack(found).reshape(*rows.shape, -1, 3).swapaxes(2, 3)

    @functools.cached_property
    def linkage(self) -> Linkage:
        """The arm's, seen from the origin."""
        return self.arm.linkage.seen_from(self.origin)

    @functools.cached_property
    def _frames(self) -> Callable[[np.ndarray], jax.Array]:
        return jax.jit(self.linkage.frames)

    @functools.cached_property
    def turn(self) -> float:
        """The most that one move turns a link, by a joint together with its followers."""
        arm, turns = self.arm, np.zeros_like(self.arm.poses)
        for joint, (number, position) in arm.chain.moving.items():
            if arm.chain.model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_HINGE:
                turns[number] += np.abs(position.deriv()(arm.poses[number])) * arm.strides[number]
        return float(turns.max())

    @property
    def pieces(self) -> int:
        """In how many straight pieces a move is checked."""
        return max(1, math.ceil(self.turn / _LARGEST_TURN))

    @functools.cached_property
    def _motions(self) -> list[np.ndarray]:
        """Of the frames: in each sampled pose, and half a piece before and after it."""
        arm = self.arm
        joints = np.arange(arm.poses.shape[1]) % arm.joints
        half = np.diag(arm.strides)[:, joints] / (2 * self.pieces)
        poses = np.hstack([arm.poses, arm.poses - half, arm.poses + half])
        return np.split(np.array(self._frames(poses)), 3, axis=-1)
