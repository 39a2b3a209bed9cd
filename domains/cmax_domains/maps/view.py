"""A map for the viewer, lying flat. A unit is a cell, and row 0 is the furthest."""

from collections.abc import Iterator, Mapping

import numpy as np

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains.maps.files import WALL, WATER

_MOST_BLOCKS = 50_000
"""Of a map that needs more, those nearest to the start are shown."""


def view(
    terrain: np.ndarray,
    known: bool,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> Iterator[cx.Shape]:
    """The domain's `view`."""
    states, wrong = np.asarray(moves.states), np.asarray(moves.wrong)
    # On a long way, a robot of one cell would be too small to see.
    radius = max(0.4, np.ptp(np.vstack([states, trial.goal]), axis=0).max() / 100)
    half = np.array(terrain.shape) / 2
    yield cx.Shape("told", "box", _flat(half[None] - 0.5) - [0, 0, 0.55], [*half, 0.02])
    for kind, height in ((WALL, 0.5), (WATER, 0.1)):
        yield _blocks("told" if known else "real", terrain == kind, height, states[0])
    yield cx.Shape("goal", "ball", _flat(trial.goal[None]), 1.3 * radius)
    yield _viewing.moving("robot", "ball", _flat(states), radius)
    yield from _viewing.route(
        _flat(states), wrong, 0.6 * radius, _flat(states[:-1] + moves.predicted) / 2
    )
    if "caution" in settings:
        blocked = _proved_blocked(states, np.asarray(moves.predicted), wrong)
        cells = _flat(np.array([*blocked]).reshape(-1, 2))
        yield cx.Shape("believed", "box", cells, [0.52, 0.52, 0.9], since=[*blocked.values()])


def _flat(cells: np.ndarray) -> np.ndarray:
    return cells @ np.array([[1.0, 0, 0], [0, -1, 0]])


def _blocks(role: str, cells: np.ndarray, height: float, start: np.ndarray) -> cx.Shape:
    """One box for each stretch of true cells in a column."""
    edges = np.argwhere(np.diff(np.pad(cells, ((0, 0), (1, 1))), axis=1))
    first, last = edges[::2], edges[1::2] - [0, 1]
    kept = np.argsort(np.abs(start.clip(first, last) - start).max(axis=1), kind="stable")
    first, last = first[kept[:_MOST_BLOCKS]], last[kept[:_MOST_BLOCKS]]
    sizes = np.column_stack([(last - first + 1) / 2, np.full(len(first), height)])
    return cx.Shape(role, "box", _flat((first + last) / 2) + np.array([0, 0, height - 0.5]), sizes)


def _proved_blocked(
    states: np.ndarray, aims: np.ndarray, wrong: np.ndarray
) -> dict[tuple[int, int], int]:
    """Each cell that `cx.Occupancy` holds to be blocked, and since which frame."""
    free: set[tuple[int, int]] = set()
    blocked: dict[tuple[int, int], int] = {}
    moves = zip(states.tolist(), aims.tolist(), wrong.tolist(), strict=False)
    for frame, ((x, y), (to_x, to_y), failed) in enumerate(moves, 1):
        needed = {(to_x, to_y), (x, to_y), (to_x, y)} - {(x, y)} - free
        if not failed:
            free |= needed
        elif len(needed) == 1:
            blocked.setdefault(needed.pop(), frame)
    return blocked
