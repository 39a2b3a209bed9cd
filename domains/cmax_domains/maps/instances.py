"""A map and its problems, from whichever files and flags the user has."""

import collections
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cmax_jax as cx
from cmax_domains._numbers import check_positive
from cmax_domains.maps import files
from cmax_domains.maps.files import Problem, Scenario
from cmax_domains.maps.grid import inflated, optimal_lengths
from cmax_domains.maps.occupancy import OccupancyMap, read_occupancy

Point = tuple[float, float]
_CHECKED = 8


class Instances(NamedTuple):
    """An optimal length that is not known is NaN."""

    terrain: np.ndarray
    roomy: np.ndarray  # the same, with walls wherever the robot does not fit
    scenario: Scenario
    invalid: dict[int, str]
    occupancy: OccupancyMap | None


def load(
    map: Path,
    scen: Path | None,
    start: Point | None,
    goal: Point | None,
    metres: bool,
    radius: float,
) -> Instances:
    """From a scenario, or else from one start and goal."""
    if (start is None) != (goal is None) or (scen is None) == (start is None):
        raise ValueError("give either --scen, or both --start and --goal")
    check_positive("radius", radius, zero=True)
    occupancy = read_occupancy(map) if map.suffix.lower() in (".yaml", ".yml") else None
    if metres and (occupancy is None or scen):
        raise ValueError("metres is for --start and --goal on a ROS occupancy map")
    terrain = occupancy.terrain if occupancy else files.read_terrain(map)
    cells = radius / occupancy.resolution if occupancy else radius
    tight = (
        f"is nearer to a wall than the robot's radius of {radius:g} {'m' if occupancy else 'cells'}"
    )
    if scen is not None:
        problems = files.read_problems(scen)
        terrain, scenario, invalid = _fitted(problems, terrain, map, scen)
        roomy = inflated(terrain, cells)
        for seed, problem in enumerate(problems):
            if seed not in invalid and (reason := files.obstacle(problem, roomy)):
                invalid[seed] = reason.removesuffix("is blocked") + tight
        if len(invalid) == len(problems):
            raise ValueError(f"{[*invalid.values()][-1]}, and no other problem can run")
        return Instances(terrain, roomy, scenario, dict(sorted(invalid.items())), occupancy)
    roomy, ends = inflated(terrain, cells), []
    for name, point in (("start", start), ("goal", goal)):
        assert point is not None
        ends.append(cell := _cell(name, point, occupancy if metres else None))
        shown = f"({point[0]:g}, {point[1]:g}), which is cell {cell}," if metres else cell
        what = f"{map}: the {name} {shown}"
        if not all(0 <= at < side for at, side in zip(cell, terrain.shape, strict=True)):
            raise ValueError(f"{what} is off the map")
        if occupancy and occupancy.see_through[cell]:
            raise ValueError(
                f"{what} is blocked, since the image's alpha channel is not opaque there"
            )
        if roomy[cell] == files.WALL:
            raise ValueError(f"{what} {'is blocked' if terrain[cell] == files.WALL else tight}")
    problem = Problem(str(map), "", (len(terrain), terrain.shape[1]), ends[0], ends[1], np.nan)
    return Instances(terrain, roomy, files.as_scenario([problem]), {}, occupancy)


def read_goal(frame: OccupancyMap, params: None, goal: Any) -> np.ndarray:
    """The cell of a goal that is written in metres."""
    x, y = cx.from_json(goal, np.zeros(2), "a goal in metres")
    return np.clip(frame.cell((x, y)), -1, files.MAX_SIDE).astype(np.int32)


def _cell(name: str, point: Point, frame: OccupancyMap | None) -> tuple[int, int]:
    if len(point) != 2 or not np.isfinite(point).all():
        raise ValueError(f"{name} must be two finite numbers, got {point}")
    if frame:
        return frame.cell(point)
    if not all(float(number).is_integer() for number in point):
        raise ValueError(
            f"{name} must be a column and a row; for a ROS map's own frame, add --metres"
        )
    return int(point[0]), int(point[1])


def _fitted(
    problems: list[Problem], terrain: np.ndarray, map: Path, scen: Path
) -> tuple[np.ndarray, Scenario, dict[int, str]]:
    """The map at the scenario's size, and which rows cannot run on it."""
    names = files.bare_name(map.name), map.stem.lower()
    own = [problem for problem in problems if problem.map_name in names]
    doubt = (
        None if own else f"{scen} names another map, {problems[0].map_name!r}, and not {map.name}"
    )
    sizes = collections.Counter(problem.size for problem in own or problems)
    (width, height), old = sizes.most_common(1)[0][0], terrain.shape
    if (
        own
        and old not in sizes
        and min(width, height) >= 1
        and max(width, height) <= files.MAX_SIDE
    ):
        # The format says that the map is then to be scaled.
        columns = np.arange(width) * old[0] // width
        terrain = terrain[np.ix_(columns, np.arange(height) * old[1] // height)]
        doubt = f"{scen} is for {width} by {height}, so the map is scaled from {old[0]} by {old[1]}"
    invalid = {}
    for seed, problem in enumerate(problems):
        if own and problem.map_name not in names:
            invalid[seed] = f"{problem.place}: the problem names another map, {problem.map_name!r}"
        elif reason := files.obstacle(problem, terrain):
            invalid[seed] = reason
    if len(invalid) == len(problems):
        raise ValueError(f"{invalid[0]}, and no other problem can run" + f"; {doubt}" * bool(doubt))
    starts, goals, optimal = files.as_scenario(problems)
    optimal[(optimal == 0) & (starts != goals).any(axis=1)] = np.nan  # a placeholder
    optimal[list(invalid)] = np.nan
    if doubt:
        known = np.flatnonzero(np.isfinite(optimal))
        rows = known[:: -(-len(known) // _CHECKED) or 1]
        fit = np.allclose(
            optimal_lengths(terrain, starts[rows], goals[rows]), optimal[rows], rtol=1e-4, atol=0.01
        )
        optimal = optimal if fit else optimal * np.nan
        warnings.warn(
            doubt + "; its lengths do not fit, so no regret is claimed" * (not fit), stacklevel=4
        )
    return terrain, Scenario(starts, goals, optimal), invalid
