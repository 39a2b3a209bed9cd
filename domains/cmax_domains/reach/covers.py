"""Spheres that cover convex polytopes.

A solid is cut by planes into cells, and each cell gets a sphere round all its vertices. So nothing
is ever left uncovered, and more cells only make the cover tighter.
"""

from typing import NamedTuple

import numpy as np

from cmax_domains._robots.meshes import hull

Solid = list[np.ndarray]
"""The vertices of each of its convex pieces."""


class _Cell(NamedTuple):
    solid: int
    pieces: Solid
    centre: np.ndarray
    radius: float
    excess: float  # how far the sphere may stand out from the solid


def cover(
    solids: list[Solid], most: int, enough: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spheres' centres, radii and solids.

    The cell whose sphere stands out furthest is cut, until that is `enough` or there are `most`.
    """
    faces = [[hull(piece).equations for piece in solid] for solid in solids]
    cells = [_cell(number, solid, faces[number]) for number, solid in enumerate(solids)]
    while cells and len(cells) < most:
        worst = max(range(len(cells)), key=lambda number: cells[number].excess)
        if cells[worst].excess <= enough:
            break
        cell = cells.pop(worst)
        both = halves(cell.pieces, *_middle(cell.pieces))
        cells += [_cell(cell.solid, half, faces[cell.solid]) for half in both if half]
    cells.sort(key=lambda cell: cell.solid)
    centres = np.array([cell.centre for cell in cells]).reshape(-1, 3)
    return centres, np.array([c.radius for c in cells]), np.array([c.solid for c in cells], int)


def _cell(solid: int, pieces: Solid, faces: list[np.ndarray]) -> _Cell:
    """Descends on the radius less the centre's depth, which is how far the sphere stands out."""
    points = np.vstack(pieces)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    best = _Cell(solid, pieces, centre, np.inf, np.inf)
    planes, firsts = np.vstack(faces), np.cumsum([0, *map(len, faces)])
    for turn in range(40):
        lengths = np.linalg.norm(points - centre, axis=1)
        heights = planes[:, :3] @ centre + planes[:, 3]
        radius, piece = lengths.max(), np.maximum.reduceat(heights, firsts[:-1]).argmin()
        face = firsts[piece] + heights[firsts[piece] : firsts[piece + 1]].argmax()
        if radius + heights[face] < best.excess:
            best = _Cell(solid, pieces, centre, radius, radius + heights[face])
        slope = (centre - points[lengths.argmax()]) / max(radius, 1e-12) + 0.8 * planes[face, :3]
        centre = centre - 0.2 * 0.9**turn * radius * slope
    return best


def _middle(pieces: Solid) -> tuple[np.ndarray, float]:
    """The plane across the middle of the longest direction."""
    points = np.vstack(pieces)
    directions = np.linalg.eigh(np.cov(points.T))[1]
    direction = directions[:, np.ptp(points @ directions, axis=0).argmax()]
    return direction, ((points @ direction).min() + (points @ direction).max()) / 2


def halves(pieces: Solid, direction: np.ndarray, height: float) -> list[Solid]:
    """What lies below a plane, and what lies above it."""
    both: list[Solid] = [[], []]
    for piece in map(hull, pieces):
        heights = piece.points @ direction - height
        a, b = piece.simplices.ravel(), np.roll(piece.simplices, 1, axis=1).ravel()
        a, b = (ends[heights[a] * heights[b] < 0] for ends in (a, b))
        share = (heights[a] / (heights[a] - heights[b]))[:, None]
        cut = np.unique(((1 - share) * piece.points[a] + share * piece.points[b]).round(9), axis=0)
        corners, sides = piece.points[piece.vertices], heights[piece.vertices]
        for half, kept in zip(both, (sides <= 0, sides >= 0), strict=True):
            if kept.any():
                half.append(np.vstack([corners[kept], cut]))
    return both
