"""The moves of a map. There are eight, and none cuts a corner or goes between land and water."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from cmax_domains.maps.files import WALL

MOVES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [1, -1], [-1, 1], [-1, -1]], np.int32)
LENGTHS = np.linalg.norm(MOVES, axis=1)


def inflated(terrain: np.ndarray, radius: float) -> np.ndarray:
    """With a wall wherever a disc of so many cells, centred on the cell, would overlap a wall.

    A move between two cells that stay free keeps the disc clear too, since it cuts no corner.
    """
    walls, terrain = terrain == WALL, terrain.copy()
    gaps = np.maximum(0, np.arange(max(walls.shape)) - 0.5)  # to a square that is k cells away
    reach = radius - 1e-9  # to touch is not to overlap
    for dx in np.flatnonzero(gaps[: len(walls)] < reach).tolist():
        rows = 2 * int((np.hypot(gaps[dx], gaps) < reach).sum()) - 1
        near = ndimage.maximum_filter1d(walls, rows, axis=1, mode="constant")
        terrain[dx:][near[: len(walls) - dx]] = WALL
        terrain[: len(walls) - dx][near[dx:]] = WALL
    return terrain


def allowed_moves(terrain: np.ndarray) -> np.ndarray:
    """Bit a of each cell: whether move a can be made from it."""
    width, height = terrain.shape
    padded = np.pad(terrain, 1)

    def alike(dx: int, dy: int) -> np.ndarray:
        shifted = padded[1 + dx : 1 + dx + width, 1 + dy : 1 + dy + height]
        return (shifted == terrain) & (terrain > 0)

    allowed = [alike(dx, dy) & alike(dx, 0) & alike(0, dy) for dx, dy in MOVES]
    return np.packbits(allowed, axis=0, bitorder="little")[0]


def optimal_lengths(terrain: np.ndarray, starts: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """For each start and its goal; infinite where there is no way."""
    bits, steps = allowed_moves(terrain).ravel(), MOVES @ [terrain.shape[1], 1]
    cells, moves = np.nonzero(np.unpackbits(bits[:, None], axis=1, bitorder="little"))
    graph = sparse.csr_matrix((LENGTHS[moves], (cells, cells + steps[moves])), (terrain.size,) * 2)
    first, last = (
        np.ravel_multi_index(tuple(points.T), terrain.shape, "clip") for points in (starts, goals)
    )
    return np.array([dijkstra(graph, indices=a)[b] for a, b in zip(first, last, strict=True)])
