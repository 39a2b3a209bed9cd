"""A box that holds all the places that an arm can reach."""

import numpy as np

from cmax_domains._robots.linkage import Linkage
from cmax_domains.motion.body import Piece, way_to_base


def workspace(linkage: Linkage, travel: np.ndarray, pieces: list[Piece]) -> np.ndarray:
    """`[2, 3]`: its two corners. `travel[joints, 2]` is the range of each planned joint."""
    corners = []
    for piece in pieces:
        # From the piece to the base: a box with round edges holds it, however those joints stand.
        centre, halves = piece.shape.vertices.mean(axis=0), np.zeros(3)
        radius = np.linalg.norm(piece.shape.vertices - centre, axis=1).max()
        radius += piece.shape.ball + piece.padding
        for joint in way_to_base(linkage, piece.frame):
            _, square, slide = linkage.screws[joint]
            if slide.any():
                low, high = np.polyval(linkage.polynomials[joint], travel[linkage.sources[joint]])
                centre = centre + slide[:, 3] * (low + high) / 2
                halves = halves + np.abs(slide[:, 3] * (high - low) / 2)
            else:
                to_axis = square[:, :3] @ centre + square[:, 3]
                radius += np.linalg.norm(to_axis) + np.linalg.norm(halves)
                centre, halves = centre + to_axis, np.zeros(3)
        corners += [centre - halves - radius, centre + halves + radius]
    return np.array([np.min(corners, axis=0), np.max(corners, axis=0)])
