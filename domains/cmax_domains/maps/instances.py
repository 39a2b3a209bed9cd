"""A map and its problems, from whichever files and flags the user has."""

import collections
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cmax_domains.maps import files
from cmax_domains.maps.files import Problem, Scenario
from cmax_domains.maps.grid import optimal_lengths
from cmax_domains.maps.occupancy import OccupancyMap, read_occupancy

Point = tuple[float, float]
_CHECKED = 8


class Instances(NamedTuple):
    """An optimal length that is not known is NaN."""

    terrain: np.ndarray
    scenario: Scenario
    invalid: dict[int, str]
    others: list[Path]  # the files that no argument names


def load(
    map: Path, scen: Path | None, start: Point | None, goal: Point | None, metres: bool
) -> Instances:
    """From a scenario, or else from one start and goal."""
    if (start is None) != (goal is None) or (scen is None) == (start is None):
        raise ValueError("give either --scen, or both --start and --goal")
    occupancy = read_occupancy(map) if map.suffix.lower() in (".yaml", ".yml") else None
    if metres and (occupancy is None or scen):
        raise ValueError("metres is for --start and --goal on a ROS occupancy map")
    terrain, others = (
        (occupancy.terrain, [occupancy.image]) if occupancy else (files.read_terrain(map), [])
    )
    if scen is not None:
        return Instances(*_fitted(files.read_problems(scen), terrain, map, scen), others)
    assert start is not None
    assert goal is not None
    first, last = (
        _cell(*given, occupancy if metres else None) for given in (("start", start), ("goal", goal))
    )
    problem = Problem(str(map), "", (len(terrain), terrain.shape[1]), first, last, np.nan)
    if reason := files.obstacle(problem, terrain):
        raise ValueError(reason)
    return Instances(terrain, files.as_scenario([problem]), {}, others)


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
