"""Where the body can go, as far as the model says: the grid of its distance field."""

import mujoco
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from cmax_domains._fields import Field
from cmax_domains._robots import solids
from cmax_domains._robots.chain import ancestry
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Point, Sizes, is_fixed, is_solid

_MOST_NODES = {1: 256, 2: 64, 3: 24}
_IMPASSABLE = 100.0
_SAMPLES = 8192


def terrain(servos: Servos, sizes: Sizes, goal: np.ndarray) -> tuple[np.ndarray, np.ndarray, Field]:
    """The axes of a grid over where the body moves, those of the robot, and the grid."""
    scene, here = servos.scene, sizes.target.at(sizes.resting[None])[0]
    room, bounded = _workspace(servos, sizes, sizes.pusher or sizes.target)
    robot = np.ptp(room, axis=0) > sizes.travel / 2
    robot = robot if robot.any() else np.array([True, True, False])  # it drives on wheels or legs
    robot |= sizes.spread > sizes.travel / 2  # tendons and the like move it too
    own = (np.array([True, True, False]) if sizes.pusher else robot) | (
        np.abs(goal - here) > sizes.tolerance
    )
    axes = np.flatnonzero(own)
    margin = max(float(np.linalg.norm(goal - here)), 8 * sizes.travel)
    low, high = np.minimum(here, goal)[axes] - margin, np.maximum(here, goal)[axes] + margin
    if bounded and not sizes.pusher:
        low = np.maximum(low, np.minimum(room.min(axis=0), goal)[axes] - sizes.travel)
        high = np.minimum(high, np.maximum(room.max(axis=0), goal)[axes] + sizes.travel)
    spacing = max(sizes.travel / 2, float((high - low).max()) / (_MOST_NODES[len(axes)] - 1))
    shape = tuple(np.ceil((high - low) / spacing).astype(int) + 1)
    field = Field(low, spacing, np.ones(shape))
    nodes = np.tile(here, (field.prices.size, 1))
    nodes[:, axes] = field.nodes.reshape(len(axes), -1).T
    shut = _in_obstacles(scene, sizes, np.vstack([here, nodes]), spacing)
    shut = shut.reshape(field.prices.shape)
    if bounded and robot[axes].all():
        shut |= ~_reached(field, room[:, axes], sizes.target.outer if sizes.pusher else 0)
    return axes, np.flatnonzero(robot), Field(low, spacing, np.where(shut, _IMPASSABLE, 1))


def _workspace(servos: Servos, sizes: Sizes, point: Point) -> tuple[np.ndarray, bool]:
    """Where the servos can take a point, and whether they are all that moves it."""
    scene, random = servos.scene, np.random.default_rng(0)
    poses, bounded = np.tile(sizes.resting, (_SAMPLES, 1)), True
    for joint in np.flatnonzero(np.isin(point.scene.jnt_bodyid, ancestry(point.scene, point.body))):
        if joint not in servos.joints:
            bounded = False
            continue
        servo, address = list(servos.joints).index(joint), scene.jnt_qposadr[joint]
        ranges = [scene.jnt_range[joint]] * int(scene.jnt_limited[joint])
        if np.isfinite(servos.ranges[servo]).all():
            ranges.append(servos.ranges[servo])
        turns = scene.jnt_type[joint] == mujoco.mjtJoint.mjJNT_HINGE
        bounded &= bool(ranges) or turns
        ranges = ranges or [
            sizes.resting[address] + np.array([-1, 1]) * (np.pi if turns else 8 * sizes.travel)
        ]
        low, high = max(r[0] for r in ranges), min(r[1] for r in ranges)
        poses[:, address] = low + (high - low) * random.uniform(-0.02, 1.02, _SAMPLES).clip(0, 1)
    return point.at(poses), bounded


def _reached(field: Field, points: np.ndarray, inset: float) -> np.ndarray:
    """The nodes among the points, less a rim in which nothing could get behind a body."""
    spread = np.prod(np.ptp(points, axis=0) + field.spacing) / len(points)
    gap = max(field.spacing, 3 * spread ** (1 / points.shape[1]))
    nodes = field.nodes.reshape(len(field.origin), -1).T
    nearest, _ = KDTree(points).query(nodes, distance_upper_bound=gap)
    near = np.isfinite(nearest).reshape(field.prices.shape)
    rim = int((gap + 2 * inset) / field.spacing - 0.5)
    return ndimage.binary_erosion(near, iterations=rim, border_value=1) if rim > 0 else near


def _in_obstacles(
    scene: mujoco.MjModel, sizes: Sizes, points: np.ndarray, spacing: float
) -> np.ndarray:
    """For all but the first point. What is as near to the first, as a floor is, is no obstacle."""
    data = mujoco.MjData(scene)
    mujoco.mj_kinematics(scene, data)
    fixed = np.flatnonzero(is_solid(scene) & is_fixed(scene)).tolist()
    blocks, shut = solids.Blocks.of(scene, data, fixed), np.zeros(len(points), bool)
    for row in range(len(fixed)):
        gaps = blocks.gaps_to(row, points[..., None])[:, 0]
        near = gaps < max(0.9 * sizes.target.inner, spacing / 2)
        shut |= near & (~near[0] | (gaps < gaps[0] - spacing / 2))
    return shut[1:]
