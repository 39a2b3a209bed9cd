"""The moving part of an arm as arrays: convex pieces, given where they are at rest."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import RigidTransform

import cmax_jax as cx
from cmax_domains._robots.linkage import Linkage
from cmax_domains._robots.meshes import hull
from cmax_domains.motion.shapes import Shape

SKIN_POINTS = 70
"""How many points on each piece are candidates for where a touch was."""
STRAYS = 1 / 8
"""A curve strays from its chord by at most so much of its greatest acceleration."""


class Piece(NamedTuple):
    """One convex shape of a link, or of an object that a link carries."""

    shape: Shape
    frame: int  # of the linkage
    link: int  # the number of the body that it belongs to
    padding: float = 0.0  # how far it must stay from the objects of the scene


@cx.saved_as(
    *"screws tip frames links vertices balls paddings centres spines radii bends".split(),
    *"checked skin planes".split(),
    added=("paddings",),
)
class Body(NamedTuple):
    """Each piece also has a capsule round it, for a quick first test."""

    screws: Any  # as a `Linkage` has them
    tip: Any  # [3, 4]: the tool's pose
    frames: Any  # int[pieces]
    links: Any  # int[pieces]
    vertices: Any  # [pieces, 3, VERTICES]
    balls: Any  # [pieces]
    paddings: Any  # [pieces]
    centres: Any  # [pieces, 3]
    spines: Any  # [pieces, 3]: half of the capsule's segment
    radii: Any  # [pieces]
    bends: Any  # [pieces, frames, joints, joints]: see `_bends`
    checked: Any  # bool[pieces, pieces]: the pairs that must stay apart, each listed once
    skin: Any  # [pieces, SKIN_POINTS, 3]
    planes: (
        Any  # [pieces, 4, planes]: outward normals and offsets; first those at the skin's points
    )

    @staticmethod
    def of(
        linkage: Linkage,
        strokes: np.ndarray,
        tip: RigidTransform,
        pieces: list[Piece],
        checked: np.ndarray,
    ) -> "Body":
        """`strokes[joints]` is how far each planned joint can be from its rest."""
        rows = [
            (
                piece.frame,
                piece.link,
                piece.shape.padded,
                piece.shape.ball,
                float(piece.padding),
                *_capsule(piece.shape),
                _bends(linkage, strokes, piece),
            )
            for piece in pieces
        ]
        skins = zip(*(_skin(piece.shape) for piece in pieces), strict=True)
        fields = linkage.screws, tip.as_matrix()[:3], *zip(*rows, strict=True), checked, *skins
        narrow = {"f": np.float32, "i": np.int32, "b": bool}
        return Body._make(a.astype(narrow[a.dtype.kind]) for a in map(np.array, fields))


def _capsule(shape: Shape) -> tuple[np.ndarray, np.ndarray, float]:
    """The centre, half the segment and the radius of a small capsule round it."""
    along = shape.vertices @ shape.axes
    centre = shape.axes @ (along.min(axis=0) + along.max(axis=0)) / 2
    offsets, options = shape.vertices - centre, []
    for axis in shape.axes.T:
        heights = offsets @ axis
        for half in np.linspace(0, np.abs(heights).max(), 12):
            away = offsets - np.outer(heights.clip(-half, half), axis)
            radius = np.linalg.norm(away, axis=1).max() + shape.ball
            options.append((radius**2 * (2 * radius + 3 * half), half * axis, radius))
    return centre, *min(options, key=lambda option: option[0])[1:]


def _bends(linkage: Linkage, strokes: np.ndarray, piece: Piece) -> np.ndarray:
    """For each frame, a matrix B that bounds how the piece's path is curved, seen from there.

    Along a straight move d of the joints, no point of it accelerates by more than |d|ᵀ B |d|.
    """
    hinges = [screw[0].any() for screw in linkage.screws]
    rates = np.eye(len(strokes))[linkage.sources] * np.abs(linkage.polynomials[:, -2:-1])
    own, found = way_to_base(linkage, piece.frame), []
    for frame in range(len(hinges) + 1):
        other = way_to_base(linkage, frame)
        way = [j for j in own if j not in other] + [j for j in other[::-1] if j not in own]
        # From the piece outwards: `points` widened by `slack` hold it, however those joints stand.
        points, slack, bends = piece.shape.vertices, 0.0, np.zeros((len(hinges),) * 2)
        for place, joint in enumerate(way):
            if hinges[joint]:
                square = linkage.screws[joint, 1]
                inwards = points @ square[:, :3].T + square[:, 3]
                lever = np.linalg.norm(inwards, axis=1).max() + slack
                points, slack = points + inwards, lever
            else:
                lever, slack = 1.0, slack + rates[joint] @ strokes
            turning = [j for j in way[place:] if hinges[j]]
            bends[joint, turning] = bends[turning, joint] = lever
        found.append(rates.T @ bends @ rates)
    return np.array(found)


def way_to_base(linkage: Linkage, frame: int) -> list[int]:
    """The moving joints that carry a frame, from the nearest one inwards."""
    way = []
    while frame:
        way.append(frame - 1)
        frame = int(linkage.parents[frame - 1])
    return way


def _skin(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly over its surface, and planes that touch it."""
    found, random = hull(shape.outline()), np.random.default_rng(0)
    corners = found.points[found.simplices]
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    faces = random.choice(len(areas), 16 * SKIN_POINTS, p=areas / areas.sum())
    points = np.einsum("nc,nck->nk", random.dirichlet(np.ones(3), len(faces)), corners[faces])
    chosen, gaps = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(SKIN_POINTS):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    compass = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0)
    compass = (compass / np.linalg.norm(compass, axis=1, keepdims=True)) @ shape.axes.T
    normals = np.vstack([found.equations[faces[chosen], :3], compass])
    offsets = (shape.vertices @ normals.T).max(axis=0) + shape.ball
    return points[chosen], np.vstack([normals.T, offsets])
