"""A robot that senses only by bumping, and replans optimally after each bump. Plain Python."""

import heapq
import math

MOVES = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)]


def replanner_steps(passable, start, goal):
    """A failed straight move marks a wall, and a failed diagonal closes that edge alone."""
    width, height = passable.shape
    here, goal, walls, closed, steps = (
        tuple(map(int, start)),
        tuple(map(int, goal)),
        set(),
        set(),
        0,
    )

    def needs(cell, dx, dy):
        return {(cell[0] + dx, cell[1] + dy), (cell[0] + dx, cell[1]), (cell[0], cell[1] + dy)}

    def octile(cell):
        low, high = sorted((abs(cell[0] - goal[0]), abs(cell[1] - goal[1])))
        return high + (math.sqrt(2) - 1) * low

    def plan():
        heap, best, parents = [(0, 0, 0, here)], {here: 0}, {}
        while (cell := (entry := heapq.heappop(heap))[3]) != goal:
            for dx, dy in MOVES if entry[2] <= best[cell] else ():
                to, g = (cell[0] + dx, cell[1] + dy), entry[2] + math.hypot(dx, dy)
                inside = 0 <= to[0] < width and 0 <= to[1] < height
                if not inside or g >= best.get(to, math.inf) - 1e-9:
                    continue
                if walls.isdisjoint(needs(cell, dx, dy)) and frozenset((cell, to)) not in closed:
                    best[to], parents[to] = g, cell
                    heapq.heappush(heap, (round(g + octile(to), 6), octile(to), g, to))
        path = []
        while cell != here:
            path.append(cell)
            cell = parents[cell]
        return path[::-1]

    while here != goal:
        for to in plan():
            steps, dx, dy = steps + 1, to[0] - here[0], to[1] - here[1]
            if not all(passable[cell] for cell in needs(here, dx, dy)):
                closed.add(frozenset((here, to))) if dx and dy else walls.add(to)
                break
            here = to
    return steps
