"""The moves of a map. There are eight, and none cuts a corner or goes between land and water."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

MOVES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [1, -1], [-1, 1], [-1, -1]], np.int32)
LENGTHS = np.linalg.norm(MOVES, axis=1)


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
        np.ravel_multi_index(tuple(points.T), terrain.shape) for points in (starts, goals)
    )
    return np.array([dijkstra(graph, indices=a)[b] for a, b in zip(first, last, strict=True)])
