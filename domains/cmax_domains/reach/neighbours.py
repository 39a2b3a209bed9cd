"""Shapes with at most three planned joints between them, whose true distance fits in a table.

They are often millimetres apart by design, which no cover of spheres resolves.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from cmax_domains.reach.arm import Arm
from cmax_domains.reach.gauge import Gauge, Pair

_NODES = {1: 96, 2: 96, 3: 32}
"""Along each joint, by the number of joints. The largest table takes about a second to fill."""
_SEEN, _TOUCH = 0.03, 0.0005
"""As shares of the reach: distances beyond the first are all alike, and the second is contact."""
_HALVINGS = 6


class Neighbours(NamedTuple):
    """A table with an axis for each of a few planned joints."""

    joints: np.ndarray  # int[axes]
    first: np.ndarray  # [axes]: the positions at node 0
    spacing: np.ndarray  # [axes]
    wraps: np.ndarray  # bool[axes]
    depths: np.ndarray  # above zero where the shapes may touch within the cell
    looks: int  # so many evenly spaced poses meet every cell that a move crosses

    @staticmethod
    def of(arm: Arm, gauge: Gauge, pairs: list[Pair], joints: np.ndarray) -> "Neighbours | None":
        """The table of pairs that only these joints move, unless no table can hold them."""
        low, high = arm.chain.limits[joints].T
        wraps = arm.chain.periodic[joints] & (high - low > 2 * math.pi)
        if len(joints) not in _NODES or not (wraps | np.isfinite(high - low)).all():
            return None
        count, first = _NODES[len(joints)], np.where(wraps, 0, low)
        spacing = np.where(wraps, 2 * math.pi / count, (high - low) / (count - 1))
        nodes = np.moveaxis(np.indices([count] * len(joints)), 0, -1)
        poses = np.tile(arm.poses[:, 0], (count ** len(joints), 1))
        poses[:, joints] = first + nodes.reshape(-1, len(joints)) * spacing
        seen, touch = _SEEN * arm.reach, _TOUCH * arm.reach
        crossing = (spacing * np.where(arm.chain.slides[joints], 1, arm.reach)).max()
        each = gauge.gaps(pairs, poses, seen + 2 * crossing).reshape(-1, *nodes.shape[:-1])
        gaps = each.min(axis=0).clip(max=seen)
        depths = np.maximum(0, touch + _slack(gaps, wraps) - gaps)
        # Thin shapes can meet within a cell although they are far apart at every node.
        halfway = np.zeros((2 ** len(joints), arm.joints))
        halfway[:, joints] = (np.array([*np.ndindex(*[2] * len(joints))]) - 0.5) * spacing
        for pair, own in zip(pairs, each, strict=True):
            slack = _slack(own, wraps).ravel()
            cells = np.flatnonzero((depths.ravel() == 0) & (own.ravel() < touch + slack))
            met = _may_touch(arm, gauge, pair, poses[cells], halfway, slack[cells])
            depths.flat[cells[met]] = touch
        looks = math.ceil((arm.strides[joints] / spacing).max()) + 1
        return Neighbours(joints, first, spacing, wraps, depths, looks)

    def depth(self, states: jax.Array) -> jax.Array:
        """`[joints, ...] -> [...]`."""
        nodes, count = [], len(self.depths)
        for joint, first, spacing, wraps in zip(*self[:4], strict=True):
            node = jnp.round((states[joint] - first) / spacing).astype(jnp.int32)
            nodes.append(node % count if wraps else jnp.clip(node, 0, count - 1))
        return jnp.asarray(self.depths, float)[tuple(nodes)]

    def deepening(self, before: jax.Array, after: jax.Array) -> jax.Array:
        """How much deeper than its start a move goes."""
        shares = jnp.linspace(0, 1, self.looks + 1)[None, :, None]
        depths = self.depth(before[:, None] * (1 - shares) + after[:, None] * shares)
        return depths.max(axis=0) - depths[0]


def _slack(gaps: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """Within a cell, the distance can fall by half of what it does from node to node nearby."""
    modes, slack = np.where(wraps, "wrap", "nearest").tolist(), np.zeros_like(gaps)
    for axis, wrap in enumerate(wraps):
        steps = np.diff(gaps.clip(0), axis=axis, append=gaps.take([wrap - 1], axis).clip(0))
        slack += ndimage.maximum_filter(np.abs(steps), 3, mode=modes) / 2
    return slack


def _may_touch(
    arm: Arm, gauge: Gauge, pair: Pair, poses: np.ndarray, corners: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Which cells, given by their middles, hold a contact. It halves each towards the closest."""
    left, touch = np.arange(len(poses)), _TOUCH * arm.reach
    for share in 0.5 ** np.arange(1, _HALVINGS + 1):
        tried = np.clip(poses[:, None] + share * corners, *arm.chain.limits.T)
        gaps = gauge.gaps([pair], tried.reshape(-1, arm.joints), touch + slack.max(initial=0))
        gaps = gaps.reshape(-1, len(corners))
        near = gaps.min(axis=1) < touch + share * slack[left]
        poses, left = tried[near, gaps.argmin(axis=1)[near]], left[near]
    return left
