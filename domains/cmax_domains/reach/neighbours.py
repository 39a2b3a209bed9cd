"""Parts with at most two joints between them, whose true distance fits in a table.

They are often millimetres apart by design, which no cover of spheres resolves.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from scipy import ndimage

from cmax_domains.reach.arm import Arm
from cmax_domains.reach.parts import Part

_NODES = 96
_SEEN, _TOUCH = 0.03, 0.0005
"""As shares of the reach: distances beyond the first are all alike, and the second is contact."""


class Neighbours(NamedTuple):
    """Tables over two planned joints."""

    joints: np.ndarray  # int[2]
    first: np.ndarray  # [2]: the positions at node 0
    spacing: np.ndarray  # [2]
    wraps: np.ndarray  # bool[2]
    depths: np.ndarray  # [_NODES, _NODES]: above zero where the parts may touch within the cell
    looks: int  # so many evenly spaced poses meet every cell that a move crosses

    @staticmethod
    def of(arm: Arm, a: Part, b: Part) -> "Neighbours | None":
        """The table of two parts, unless there is more between them than it can hold."""
        between = sorted(arm.linkage.between(a.frame, b.frame))
        sources = sorted({*arm.linkage.sources[between].tolist()})
        joints = np.array([sources[0], sources[-1]])
        low, high = arm.chain.limits[joints].T
        wraps = ~arm.chain.slides[joints] & (high - low > 2 * math.pi)
        if len(sources) > 2 or (wraps.any() and len(arm.chain.moving) > arm.joints):
            return None
        first = np.where(wraps, 0, low)
        spacing = np.where(wraps, 2 * math.pi / _NODES, (high - low) / (_NODES - 1))
        nodes = np.indices((_NODES, _NODES if len(sources) == 2 else 1)).reshape(2, -1).T
        poses = np.tile(arm.poses[:, 0], (len(nodes), 1))
        poses[:, joints[::-1]] = (first + nodes * spacing)[:, ::-1]
        gaps = distances(arm, a, b, poses, _SEEN * arm.reach).reshape(_NODES, -1)
        # Within a cell, the distance can fall by half of what it does from node to node nearby.
        slack = sum(
            ndimage.maximum_filter(
                np.abs(np.diff(gaps.clip(0), axis=k, append=gaps.take([-1], k).clip(0))), 3
            )
            for k in (0, 1)
        )
        depths = np.maximum(0, _TOUCH * arm.reach + slack / 2 - gaps) * np.ones(_NODES)
        looks = math.ceil((arm.strides[joints] / spacing).max()) + 1
        return Neighbours(joints, first, spacing, wraps, depths, looks)

    def depth(self, states: jax.Array) -> jax.Array:
        """`[joints, ...] -> [...]`."""
        nodes = []
        for joint, first, spacing, wraps in zip(*self[:4], strict=True):
            node = jnp.round((states[joint] - first) / spacing).astype(jnp.int32)
            nodes.append(node % _NODES if wraps else jnp.clip(node, 0, _NODES - 1))
        return jnp.asarray(self.depths, float)[nodes[0], nodes[1]]

    def deepening(self, before: jax.Array, after: jax.Array) -> jax.Array:
        """How much deeper than its start a move goes."""
        shares = jnp.linspace(0, 1, self.looks + 1)[None, :, None]
        depths = self.depth(before[:, None] * (1 - shares) + after[:, None] * shares)
        return depths.max(axis=0) - depths[0]


def distances(arm: Arm, a: Part, b: Part, poses: np.ndarray, most: float) -> np.ndarray:
    """Between the true shapes, as MuJoCo has them, in `poses[n, joints]`."""
    model, data, gaps = arm.chain.model, arm.chain.at_rest(), []
    pairs = list(itertools.product(a.geoms, b.geoms))
    for qpos in arm.chain.qpos(poses):
        data.qpos[:] = qpos
        mujoco.mj_kinematics(model, data)
        gaps.append(min(mujoco.mj_geomDistance(model, data, *pair, most, None) for pair in pairs))
    return np.array(gaps)
