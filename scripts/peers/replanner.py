"""A robot that senses only by bumping, and replans optimally after each bump. Plain Python."""

import heapq
import math
from collections.abc import Generator
from typing import Any

Cell = tuple[int, int]
MOVES = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)]


class Knowledge:
    """A failed straight move marks a wall, and a failed diagonal closes that edge alone."""

    def __init__(self) -> None:
        self.walls, self._closed = set[Cell](), set[frozenset[Cell]]()

    def add(self, cell: Cell, aim: Cell) -> None:
        """Notes a bump."""
        if cell[0] != aim[0] and cell[1] != aim[1]:
            self._closed.add(frozenset((cell, aim)))
        else:
            self.walls.add(aim)

    def allows(self, cell: Cell, aim: Cell) -> bool:
        """Whether nothing known stops a move."""
        needed = cell, aim, (cell[0], aim[1]), (aim[0], cell[1])
        return self.walls.isdisjoint(needed) and frozenset((cell, aim)) not in self._closed


def replanner(shape: tuple[int, ...], here: Cell, goal: Cell) -> Generator[int, Cell, None]:
    """Yields actions, and is sent where each ended."""
    known = Knowledge()
    while True:
        for aim in _shortest(shape, known, here, goal):
            reached = yield MOVES.index((aim[0] - here[0], aim[1] - here[1]))
            if tuple(reached) != aim:
                known.add(here, aim)
                break
            here = aim


def controller(shape: tuple[int, ...], trial: Any) -> Generator[int, Cell, None]:
    """The replanner, for a `cx.Trial`."""
    (x, y), (u, v) = trial.start.tolist(), trial.goal.tolist()
    return replanner(shape, (x, y), (u, v))


def _shortest(shape: tuple[int, ...], known: Knowledge, start: Cell, goal: Cell) -> list[Cell]:
    def octile(cell: Cell) -> float:
        low, high = sorted((abs(cell[0] - goal[0]), abs(cell[1] - goal[1])))
        return high + (math.sqrt(2) - 1) * low

    heap, best, parents = [(0.0, 0.0, 0.0, start)], {start: 0.0}, {}
    while (cell := (entry := heapq.heappop(heap))[3]) != goal:
        for dx, dy in MOVES if entry[2] <= best[cell] else ():
            aim, g = (cell[0] + dx, cell[1] + dy), entry[2] + math.hypot(dx, dy)
            inside = 0 <= aim[0] < shape[0] and 0 <= aim[1] < shape[1]
            if inside and g < best.get(aim, math.inf) - 1e-9 and known.allows(cell, aim):
                best[aim], parents[aim] = g, cell
                heapq.heappush(heap, (round(g + octile(aim), 6), octile(aim), g, aim))
    path = []
    while cell != start:
        path.append(cell)
        cell = parents[cell]
    return path[::-1]
