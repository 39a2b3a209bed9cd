"""Proves that no position of its joints brings a point of a body near a goal."""

from collections.abc import Callable
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from cmax_domains._robots.chain import ancestry
from cmax_domains._robots.description import BALL, FREE, SLIDE
from cmax_domains.scene.sizes import Point

_ENDLESS = 1e6  # metres: the travel of a slide that has no limit
_MOST_BOXES = 4096  # at once. Past that, a proof would take seconds and is given up
_MOST_ROUNDS = 256  # enough to halve three endless slides down to micrometres


class _Axis(NamedTuple):
    """A hinge or a slide, in the world's frame when every joint is at `qpos0`."""

    slides: bool
    anchor: np.ndarray
    direction: np.ndarray
    middle: float  # of its range, counted from `qpos0`
    half: float

    def moved(self, points: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        steps = np.outer(amounts, self.direction)
        if self.slides:
            return points + steps
        return self.anchor + Rotation.from_rotvec(steps).apply(points - self.anchor)

    def speeds(self, points: np.ndarray) -> np.ndarray:
        """How fast each point goes as the joint moves."""
        if self.slides:
            return np.ones(len(points))
        return np.linalg.norm(np.cross(self.direction, points - self.anchor), axis=1)


def is_beyond(
    point: Point, goal: np.ndarray, tolerance: float, overrun: Callable[[int], float]
) -> bool:
    """True only if it is certain. A joint may pass its limits by `overrun(joint)`.

    Collisions and couplings are left out, since they can only take poses away.
    """
    scene = point.scene
    joints = np.flatnonzero(np.isin(scene.jnt_bodyid, ancestry(scene, point.body))).tolist()
    if FREE in scene.jnt_type[joints]:
        return False  # it may be pushed, or drive, anywhere
    data = mujoco.MjData(scene)
    mujoco.mj_kinematics(scene, data)
    axes = [axis for joint in joints for axis in _axes(scene, data, joint, overrun(joint))]
    # A long chain has too many poses to search. So its outer joints are replaced, one by one, by
    # a ball that holds all that they reach.
    centre, radius = point.at(scene.qpos0[None]), tolerance
    while not _stays_away(axes, centre, goal, radius):
        if not axes:
            return False
        last = axes.pop()
        if last.slides:
            centre, radius = last.moved(centre, np.array([last.middle])), radius + last.half
        else:
            radius += last.speeds(centre)[0]
            centre = last.anchor + np.outer((centre - last.anchor) @ last.direction, last.direction)
    return True


def _axes(scene: mujoco.MjModel, data: mujoco.MjData, joint: int, overrun: float) -> list[_Axis]:
    kind, anchor = scene.jnt_type[joint], data.xanchor[joint]
    if kind == BALL:
        return [_Axis(False, anchor, direction, 0, np.pi) for direction in np.eye(3)]
    middle, half = 0.0, _ENDLESS if kind == SLIDE else np.pi
    if scene.jnt_limited[joint]:
        middle = scene.jnt_range[joint].mean() - scene.qpos0[scene.jnt_qposadr[joint]]
        half = min(half, np.ptp(scene.jnt_range[joint]) / 2 + overrun)
    return [_Axis(kind == SLIDE, anchor, data.xaxis[joint], middle, half)]


def _stays_away(axes: list[_Axis], point: np.ndarray, goal: np.ndarray, distance: float) -> bool:
    """Halves boxes of joint positions, and drops each in which the point cannot come so near."""
    middles, halves = np.array([[a.middle for a in axes]]), np.array([[a.half for a in axes]])
    for _ in range(_MOST_ROUNDS):
        points, sweeps = np.repeat(point, len(middles), axis=0), np.zeros_like(halves)
        for k, axis in reversed(list(enumerate(axes))):
            sweeps[:, k] = axis.speeds(points) * halves[:, k]
            points = axis.moved(points, middles[:, k])
        gaps = np.linalg.norm(points - goal, axis=1) - distance
        undecided = gaps <= sweeps.sum(axis=1)
        if not undecided.any():
            return True
        if (gaps <= 0).any() or undecided.sum() > _MOST_BOXES:
            return False
        middles, halves = middles[undecided], halves[undecided]
        steps = np.eye(len(axes))[sweeps[undecided].argmax(axis=1)] * halves / 2
        middles = np.vstack([middles - steps, middles + steps])
        halves = np.tile(halves - steps, (2, 1))
    return False
