"""D* of the Robotics Toolbox for Python, on unknown maps, sensing only by bumping."""

import functools
import tempfile
from collections.abc import Generator
from pathlib import Path
from typing import Any

import harness
import numpy as np
import tyro
from generated_maps import KINDS, write_map
from replanner import MOVES, Cell, Knowledge, controller
from roboticstoolbox import DstarPlanner

import cmax_jax as cx
from cmax_domains import maps
from cmax_domains.maps.files import read_map

_WALL, _MAX_STEPS = 1e5, 20_000
RESTARTS: list[Cell] = []


class BrokenPath(Exception):
    """A repaired plan has a loop or a wall in it."""


def dstar(shape: tuple[int, ...], caution: float, trial: cx.Trial) -> Generator[int, Any, None]:
    """`caution` is what a diagonal move past a cell beside a known wall costs on top."""
    here, goal, known, suspects = _cell(trial.start), _cell(trial.goal), Knowledge(), set[Cell]()

    def cost(a: Any, b: Any) -> float:
        """The toolbox's own would cut corners, and has no way to close one edge."""
        if not known.allows((a.x, a.y), (b.x, b.y)):
            return _WALL
        doubted = not suspects.isdisjoint([(a.x, a.y), (b.x, b.y), (a.x, b.y), (b.x, a.y)])
        return 2**0.5 + caution * doubted if a.x != b.x and a.y != b.y else 1.0

    def planned() -> DstarPlanner:
        fresh = DstarPlanner(np.ones(shape[::-1]), goal=goal)
        fresh._Map.cost = cost
        fresh.plan()
        return fresh

    def route(planner: DstarPlanner, news: list[tuple[int, int, float]]) -> list[Cell]:
        cells: list[Cell] = []

        def sensor(position: Any) -> Any:
            if _cell(position) in cells:
                raise BrokenPath
            cells.append(_cell(position))
            return news if len(cells) == 1 else None

        planner.query(here, sensor=sensor)
        if not all(map(known.allows, cells, [*cells[1:], goal])):
            raise BrokenPath
        return [*cells[1:], goal]

    planner, news = planned(), list[tuple[int, int, float]]()
    while True:
        try:
            cells = route(planner, news)
        except BrokenPath:
            cells = route(planner := planned(), [])
            RESTARTS.append(here)
        for aim in cells:
            reached = yield MOVES.index((aim[0] - here[0], aim[1] - here[1]))
            if _cell(reached) == aim:
                here = aim
                continue
            known.add(here, aim)
            reach = 1 + (aim in known.walls and caution > 0)
            suspects.update((aim[0] + dx, aim[1] + dy) for dx, dy in MOVES[:4] if reach > 1)
            around = (
                (aim[0] + dx - reach, aim[1] + dy - reach)
                for dx, dy in np.ndindex(*[2 * reach + 1] * 2)
            )
            news = [
                (x, y, 1.0)
                for x, y in around
                if 0 <= x < shape[0] and 0 <= y < shape[1] and (x, y) != goal
            ]
            break


def _cell(point: Any) -> Cell:
    return round(point[0]), round(point[1])


def main(
    data: Path,
    names: tuple[str, ...] = ("arena", "den312d", "lak110d"),
    problems: int = 50,
    tuning_seeds: int = 12,
) -> None:
    """Tunes D* on generated maps, and prints a table for each map.

    Args:
        data: A folder with Moving AI's maps and scenarios.
        names: The maps.
        problems: How many of each scenario, evenly spaced.
        tuning_seeds: How many problems of each generated map.
    """
    harness.use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        generated = [maps.domain(*write_map(Path(folder), kind, seed=2, side=48)) for kind in KINDS]

    def score(caution: float) -> float:
        peer = functools.partial(dstar, (48, 48), caution)
        runs = (harness.run(domain, peer, range(tuning_seeds), _MAX_STEPS) for domain in generated)
        return float(np.mean([harness.mean_moves(results, _MAX_STEPS) for results in runs]))

    best = harness.tune(score, {"caution": [0.01, 0.0, 0.1, 0.25, 0.6, 1.5]}, tuning_seeds)
    for name in names:
        domain = maps.domain(data / f"{name}.map", data / f"{name}.map.scen")
        shape, seeds = read_map(data / f"{name}.map").shape, harness.evenly_spaced(domain, problems)
        RESTARTS.clear()
        print(f"\n{name}\n\n{harness.HEADER}")
        planners: dict[str, harness.Controller] = {
            "CMAX": harness.ours(domain),
            f"D*, {best}": functools.partial(dstar, shape, best["caution"]),
            "A* after each bump": functools.partial(controller, shape),
        }
        for label, planner in planners.items():
            harness.report(label, domain, planner, seeds, _MAX_STEPS)
        print(f"D* had to plan afresh {len(RESTARTS)} times")


if __name__ == "__main__":
    tyro.cli(main)
