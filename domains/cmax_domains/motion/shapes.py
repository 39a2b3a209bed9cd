"""Convex shapes of one fixed size, so that any robot and any scene is a few arrays."""

from typing import Any, NamedTuple

import mujoco
import numpy as np
from scipy.optimize import nnls
from scipy.spatial.transform import RigidTransform

import cmax_jax as cx
from cmax_domains._robots import solids
from cmax_domains._robots.meshes import hull

VERTICES = 128
PLANE_SIDE = 10.0
"""In metres: a plane is a square that reaches at least so far each way."""


class Shape(NamedTuple):
    """The convex hull of some vertices, widened by a ball. It contains what it stands for."""

    name: str  # of its link or object
    vertices: np.ndarray  # [at most VERTICES, 3]
    ball: float
    axes: np.ndarray  # [3, 3]: the columns are the directions of a box that fits it well
    endless: bool = False  # whether it is part of a plane or a half-space, along the first two axes

    def moved(self, pose: RigidTransform) -> "Shape":
        """The same shape somewhere else."""
        turned = pose.rotation.as_matrix() @ self.axes
        return self._replace(vertices=pose.apply(self.vertices), axes=turned)

    def covering(self, corners: np.ndarray) -> "Shape":
        """If it is endless, a part of it that has all that lies in the box with these corners."""
        if not self.endless:
            return self
        own = self.vertices @ self.axes
        needed = (corners.mean(axis=0) + solids.CORNERS * np.ptp(corners, axis=0) / 2) @ self.axes
        (low, high), (first, last) = ([each.min(0), each.max(0)] for each in (own, needed))
        is_solid = high[2] - low[2] > 1
        first[2], last[2] = min(first[2], low[2]) if is_solid else low[2], high[2]
        if (low <= first).all() and (last <= high).all():
            return self
        vertices = np.where(solids.CORNERS < 0, first, last) @ self.axes.T
        return self._replace(vertices=vertices)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The two corners of an upright box round it."""
        return self.vertices.min(axis=0) - self.ball, self.vertices.max(axis=0) + self.ball

    @property
    def padded(self) -> np.ndarray:
        """`[3, VERTICES]`, with repeats."""
        return np.resize(self.vertices, (VERTICES, 3)).T

    def outline(self) -> np.ndarray:
        """Points whose hull looks like it."""
        round_it = self.ball * solids.unit_ball()[::3] if self.ball > 5e-3 else np.zeros((1, 3))
        return (self.vertices[:, None] + round_it).reshape(-1, 3)


@cx.saved_as(
    "vertices",
    "balls",
    "centres",
    "axes",
    "halves",
    "checked",
    "padded",
    "count",
    added=("padded",),
)
class Obstacles(NamedTuple):
    """Shapes that stand still, each with a box round its vertices. The first `count` are used."""

    vertices: Any  # [room, 3, VERTICES]
    balls: Any  # [room]
    centres: Any  # [room, 3]
    axes: Any  # [room, 3, 3]
    halves: Any  # [room, 3]
    checked: Any  # bool[room, pieces]: which pieces of the arm must not touch each
    padded: Any  # bool[room]: whether the pieces must keep their padding from each as well
    count: Any

    @property
    def reaches(self) -> Any:
        """`[room]`: no point of each is further than this from the origin."""
        return (
            sum((each**2).sum(axis=1) ** 0.5 for each in (self.centres, self.halves)) + self.balls
        )

    @staticmethod
    def of(shapes: list[Shape], checked: np.ndarray, room: int, padded: int = 0) -> "Obstacles":
        """Packed into arrays with `room` rows. Padding counts against the last `padded` shapes."""
        sizes = (3, VERTICES), (), (3,), (3, 3), (3,)
        columns = [np.zeros((room, *size), np.float32) for size in sizes]
        for row, shape in enumerate(shapes):
            along = shape.vertices @ shape.axes
            low, high = along.min(axis=0), along.max(axis=0)
            centre = shape.axes @ (low + high) / 2
            entries = shape.padded, shape.ball, centre, shape.axes, (high - low) / 2
            for column, entry in zip(columns, entries, strict=True):
                column[row] = entry
        checked = np.pad(checked, ((0, room - len(shapes)), (0, 0)))
        rows = np.arange(room)
        is_padded = (len(shapes) - padded <= rows) & (rows < len(shapes))
        return Obstacles._make([*columns, checked, is_padded, np.int32(len(shapes))])


def box(name: str, halves: Any) -> Shape:
    """About the origin."""
    return Shape(name, solids.CORNERS * halves, 0.0, np.eye(3))


def capsule(name: str, radius: float, half_length: float = 0.0) -> Shape:
    """Along z. Without a length it is a sphere."""
    return Shape(name, np.outer([-1, 1], [0, 0, half_length]), radius, np.eye(3))


def cylinder(name: str, radius: float, half_length: float, top: float = 1.0) -> Shape:
    """A prism round it, along z, at most 0.13% wider. With a `top` of 0 it is a cone."""
    sides = VERTICES // 2
    angles = 2 * np.pi * np.arange(sides) / sides
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) * radius / np.cos(np.pi / sides)
    heights = np.repeat([-half_length, half_length], sides)
    return Shape(name, np.column_stack([np.vstack([ring, top * ring]), heights]), 0.0, np.eye(3))


def half_space(name: str) -> Shape:
    """All that lies below z = 0, once `covering` has fitted it to an arm."""
    below = RigidTransform.from_translation([0, 0, -PLANE_SIDE])
    return box(name, PLANE_SIDE).moved(below)._replace(endless=True)


def plane(name: str) -> Shape:
    """The sheet z = 0, likewise."""
    return box(name, [PLANE_SIDE, PLANE_SIDE, 0])._replace(endless=True)


def around(name: str, points: np.ndarray) -> Shape:
    """The hull of `points[n, 3]`. If it has too many vertices, a ball makes up for the rest."""
    found = hull(points)
    points = found.points[found.vertices]
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2].T
    if len(points) <= VERTICES:
        return Shape(name, points, 0.0, axes)
    along = points @ axes
    kept = [*{*along.argmin(axis=0).tolist(), *along.argmax(axis=0).tolist()}]
    while len(kept) < VERTICES:
        planes = hull(points[kept]).equations
        kept.append(int((points @ planes[:, :3].T + planes[:, 3]).max(axis=1).argmax()))
    return Shape(name, points[kept], _furthest_outside(points, points[kept]), axes)


def of_geom(name: str, model: mujoco.MjModel, data: mujoco.MjData, geom: int) -> Shape:
    """A MuJoCo geom, where it stands."""
    kind, size = model.geom_type[geom], model.geom_size[geom]
    if kind == solids.BOX:
        shape = box(name, size)
    elif kind in (solids.SPHERE, solids.CAPSULE):
        shape = capsule(name, size[0], size[1] * (kind == solids.CAPSULE))
    elif kind == solids.CYLINDER:
        shape = cylinder(name, size[0], size[1])
    elif kind == solids.PLANE:
        shape = half_space(name)
    else:
        return around(name, solids.polytope(model, data, geom))
    return shape.moved(pose_of(data.geom_xpos[geom], data.geom_xmat[geom]))


def pose_of(position: np.ndarray, turn: np.ndarray) -> RigidTransform:
    """From MuJoCo's position and flat matrix."""
    return RigidTransform.from_matrix(
        np.block([[turn.reshape(3, 3), position[:, None]], [np.zeros(3), 1]])
    )


def _furthest_outside(points: np.ndarray, vertices: np.ndarray) -> float:
    import trimesh

    inner = hull(vertices)
    triangles, furthest = inner.points[inner.simplices], 0.0
    heights = (points @ inner.equations[:, :3].T + inner.equations[:, 3]).max(axis=1)
    for batch in np.array_split(points[heights > 0], 1 + len(points) // 256):
        each = batch.repeat(len(triangles), axis=0)
        nearest = trimesh.triangles.closest_point(np.tile(triangles, (len(batch), 1, 1)), each)
        gaps = np.linalg.norm(nearest - each, axis=1).reshape(len(batch), len(triangles))
        furthest = max(furthest, gaps.min(axis=1).max(initial=0))
    return float(furthest)


def gap(a: Shape, b: Shape, at_most: float) -> float:
    """The distance between two shapes. Any that is over `at_most` may be given as infinite."""
    (a_low, a_high), (b_low, b_high) = a.bounds, b.bounds
    if np.maximum(a_low - b_high, b_low - a_high).max() > at_most:
        return np.inf
    # Least squares over weights of the vertices, each set of which is made to sum to 1.
    origin, heavy = a.vertices[0], 1e3
    points = np.vstack([a.vertices - origin, origin - b.vertices]).T
    of_a = np.arange(points.shape[1]) < len(a.vertices)
    rows = np.vstack([points, heavy * of_a, heavy * ~of_a])
    return float(nnls(rows, np.array([0, 0, 0, heavy, heavy]))[1]) - a.ball - b.ball
