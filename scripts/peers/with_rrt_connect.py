"""`motion` beside OMPL's RRT-Connect, on MotionBenchMaker with everything known.

FOLDER is as for scripts/clutter.py. Each planner has one core, and the problems that are valid in
MuJoCo. Reading files is not timed. Every path is then judged in MuJoCo, every 0.01 rad.
"""

import argparse
import itertools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import jax
import numpy as np

import cmax_jax as cx

sys.path.insert(0, str(Path(__file__).parents[1]))
import clutter

Planned = tuple[float, np.ndarray | None]
"""Seconds, and the path if one was found."""
_MOST_SECONDS = 10.0
_RANGES = 0.5, 1.0, 2.0
"""In radians: the longest edges with which RRT-Connect is run."""


def ours(folder: Path, scenes: dict[Path, Any], max_steps: int = 200) -> list[Planned]:
    """One batch, in which each route is planned, shortened, and then followed move by move."""
    domain = clutter.domain_of(folder, scenes, None)
    trials = jax.jit(jax.vmap(domain.make_trial))(np.arange(len(scenes), dtype=np.int32))
    agent, began = domain.recipe()(), time.perf_counter()
    batch = jax.jit(
        lambda trials: cx.rollout_batch(agent, domain.world_step, trials, max_steps, record=True)
    )
    compiled = batch.lower(trials).compile()
    print(f"Compiling took {time.perf_counter() - began:.0f} s.")
    began = time.perf_counter()
    ends = jax.device_get(compiled(trials))
    each = (time.perf_counter() - began) / len(scenes)
    rows = zip(ends.status, ends.steps, ends.trajectory.states, strict=True)
    return [
        (each, states[: steps + 1] if status == cx.Status.GOAL else None)
        for status, steps, states in rows
    ]


def with_ompl(judge: Any, longest: float, resolution: float, shorten: bool) -> Planned:
    """Each pose is checked by MuJoCo, through a call into Python."""
    from ompl import base, geometric, util

    util.setLogLevel(util.LOG_ERROR)
    joints = len(judge.joints)
    space, bounds = base.RealVectorStateSpace(joints), base.RealVectorBounds(joints)
    for joint, (low, high) in enumerate(judge.model.jnt_range[judge.joints]):
        bounds.setLow(joint, min(low, judge.start[joint], judge.goal[joint]))
        bounds.setHigh(joint, max(high, judge.start[joint], judge.goal[joint]))
    space.setBounds(bounds)
    setup, ends = geometric.SimpleSetup(space), [space.allocState(), space.allocState()]
    for state, pose in zip(ends, (judge.start, judge.goal), strict=True):
        state[0:joints] = pose.tolist()
    setup.setStartAndGoalStates(*ends)
    setup.setStateValidityChecker(lambda state: not judge.touches(state[0:joints]))
    setup.getSpaceInformation().setStateValidityCheckingResolution(
        resolution / space.getMaximumExtent()
    )
    planner = geometric.RRTConnect(setup.getSpaceInformation())
    planner.setRange(longest)
    setup.setPlanner(planner)
    began = time.perf_counter()
    setup.solve(_MOST_SECONDS)
    if not setup.haveExactSolutionPath():
        return time.perf_counter() - began, None
    if shorten:
        setup.simplifySolution()
    seconds = time.perf_counter() - began
    return seconds, np.array([state[0:joints] for state in setup.getSolutionPath().getStates()])


def row(name: str, judges: list[Any], results: list[Planned]) -> str:
    """The rate counts every path that was found, even one that touches something."""
    found = [
        (judge, path) for judge, (_, path) in zip(judges, results, strict=True) if path is not None
    ]
    touching = sum(
        any(j.first_touch(*leg) is not None for leg in itertools.pairwise(p)) for j, p in found
    )
    length = np.median([np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for _, path in found])
    rate = len(found) / sum(seconds for seconds, _ in results)
    return f"| {name} | {len(found)} of {len(judges)} | {touching} | {length:.1f} | {rate:.1f} |"


def main() -> None:
    """Prints a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--problems", type=int, nargs=2, default=(1, 100), metavar=("FIRST", "LAST")
    )
    parser.add_argument("--ranges", type=float, nargs="+", default=_RANGES, help="for OMPL")
    parser.add_argument("--only", help="the start of a planner's name")
    flags = parser.parse_args()
    harness.use_one_core()
    scenes = clutter.valid_scenes(flags.folder, range(flags.problems[0], flags.problems[1] + 1))
    judges = [*scenes.values()]
    planners: dict[str, Callable[[], list[Planned]]] = {
        "cmax-jax": lambda: ours(flags.folder, scenes)
    }

    def each(planner: Callable[..., Planned], *settings: Any) -> Callable[[], list[Planned]]:
        return lambda: [planner(judge, *settings) for judge in judges]

    for longest in flags.ranges:
        planners[f"OMPL, range {longest:g}, every 0.01 rad"] = each(with_ompl, longest, 0.01, True)
        planners[f"OMPL, range {longest:g}, every 0.05 rad, not shortened"] = each(
            with_ompl, longest, 0.05, False
        )
    print("| Planner | Paths | That touch | Median path, rad | Problems a second |")
    for name, planner in planners.items():
        if name.startswith(flags.only or ""):
            print(row(name, judges, planner()), flush=True)


if __name__ == "__main__":
    main()
