"""Covers of an arm's shapes, followed through its sampled poses to see which can meet."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import mujoco
import numpy as np

from cmax_domains._robots.solids import Blocks
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.covers import cover
from cmax_domains.reach.gauge import Gauge

_TIGHT = 0.02
"""As a share of the reach: a cover that stands out no further than this needs no more spheres."""
_LARGEST_TURN = 0.25
"""In radians: a move that turns a link further is checked in several straight pieces."""


@dataclasses.dataclass(eq=False)
class Spheres:
    """A growing list of spheres. Their radii include how far their paths bow out in a move."""

    arm: Arm
    centres: np.ndarray  # [n, 3], at rest
    radii: np.ndarray
    frames: np.ndarray
    places: np.ndarray  # [n, 3, poses]

    @staticmethod
    def none(arm: Arm) -> "Spheres":
        """No spheres yet."""
        places = np.zeros((0, 3, arm.poses.shape[1]), np.float32)
        return Spheres(arm, np.zeros((0, 3)), np.zeros(0), np.zeros(0, int), places)

    def add(
        self, gauge: Gauge, solids: Sequence[Sequence[int]], most: int, tight: float = _TIGHT
    ) -> list[np.ndarray]:
        """Covers each group of shapes, with at most `most` spheres beyond one for each.

        Returns the numbers of each group's spheres.
        """
        arm, first = self.arm, len(self.radii)
        polytopes = [[gauge.polytope(shape) for shape in solid] for solid in solids]
        centres, radii, owners = cover(polytopes, len(solids) + most, tight * arm.reach)
        bodies = arm.chain.model.geom_bodyid[gauge.wholes[[solid[0] for solid in solids]]]
        frames = arm.linkage.frame_of[bodies][owners]
        places, before, after = (
            np.einsum("nijb,nj->nib", motions[frames, :, :3], centres.astype(np.float32))
            + motions[frames, :, 3]
            for motions in self._motions
        )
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
        return np.split(np.array(jax.jit(arm.linkage.frames)(poses)), 3, axis=-1)
