"""From files and flags to problems."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import RigidTransform

from cmax_domains.motion import requests
from cmax_domains.motion.goals import Goal
from cmax_domains.motion.problems import Problem, in_order, within_limits
from cmax_domains.motion.requests import Joints, Place, Request
from cmax_domains.motion.robots import Robots
from cmax_domains.motion.scenes import Scene, read_scene
from cmax_domains.motion.shapes import Shape

MAX_PROBLEMS = 4096
_SUFFIXES = ".yaml", ".yml", ".xml", ".mjcf"


class Files(NamedTuple):
    """Those of one problem."""

    scene: Path
    request: Path | None
    world: Path | None


def find_files(scene: Path, request: Path | None, world: Path | None) -> list[Files]:
    """One problem, or one for each `scene*` in a folder or below, with the `request*` beside it."""
    if not scene.is_dir():
        return [Files(scene, request or _request_beside(scene), world)]
    if world:
        raise ValueError("world goes with one scene, and not with a folder: use --hide")
    found = sorted(
        p
        for p in scene.rglob("*")
        if p.name.lower().startswith("scene") and p.suffix.lower() in _SUFFIXES
    )
    if not 1 <= len(found) <= MAX_PROBLEMS:
        raise ValueError(
            f"{scene} has {len(found)} scene*.yaml or .xml files; it needs 1 to {MAX_PROBLEMS}"
        )
    return [Files(path, request or _request_beside(path), None) for path in found]


@dataclasses.dataclass(frozen=True, eq=False)
class Reader:
    """Reads the problems of one robot. `start` and `goal` replace those of the requests."""

    robots: Robots
    start: Joints | None
    goal: Joints | Place | None
    hide: float
    padding: float

    def problem(self, files: Files) -> Problem:
        """It is not yet checked for collisions."""
        packages = self.robots.choices.packages
        scene = read_scene(files.scene, packages)
        truth = read_scene(files.world, packages) if files.world else scene
        request = requests.read_request(files.request, packages) if files.request else Request()
        if (goal := self.goal or request.goal) is None:
            raise ValueError(f"{files.scene} has no request beside it: give --request or --goal")
        state = scene.robot.joints | request.robot.joints
        if self.start and isinstance(self.start.positions, dict):
            self.robots.check_names("start", self.start.positions)
            state |= self.start.positions
        robot = self.robots.planning(request, goal, state)
        given = self.start if self.start and isinstance(self.start.positions, list) else None
        named = state or dict(zip(robot.chain.names, robot.chain.reference, strict=True))
        start = in_order("the start", given or Joints(named, {}), robot.chain, others=True)
        base = next(
            (r.base for r in (request.robot, scene.robot) if r.base is not None),
            RigidTransform.identity(),
        )
        carried = {thing.name: thing for thing in scene.robot.carried + request.robot.carried}

        def placed(source: Scene) -> list[list[Shape]]:
            things = [thing for thing in source.things if thing.name not in carried]
            frames = {
                f: robot.frame_pose(f, start, source, base) for f in {t.frame for t in things}
            }
            return [[shape.moved(frames[t.frame]) for shape in t.shapes] for t in things]

        shown = [t for n, t in enumerate(placed(scene)) if not _is_hidden(n, self.hide)]
        told = [shape for thing in shown for shape in thing]
        hidden = [s for thing in placed(truth) for s in thing if not any(_same(s, t) for t in told)]
        problem = Problem(
            robot=robot,
            assembly=robot.assembled(scene, [*carried.values()], start, base),
            scene=scene,
            base=base,
            told=[shape._replace(ball=shape.ball + self.padding) for shape in told],
            hidden=hidden,
            start=start.astype(np.float32),
            goal=Goal(*[None] * 5),
            files=[*filter(None, files), *scene.files, *truth.files, *request.files],
        )
        within_limits("the start", start, robot.chain)
        return dataclasses.replace(problem, goal=problem.goal_of(goal))


def _request_beside(scene: Path) -> Path | None:
    if not scene.name.lower().startswith("scene") or not scene.parent.is_dir():
        return None
    wanted = {f"request{scene.stem[5:]}{suffix}".lower() for suffix in _SUFFIXES[:2]}
    return next((p for p in sorted(scene.parent.iterdir()) if p.name.lower() in wanted), None)


def _is_hidden(number: int, share: float) -> bool:
    """Evenly spaced, so that a half is every other object."""
    return math.floor((number + 1) * share + 1e-9) > math.floor(number * share + 1e-9)


def _same(a: Shape, b: Shape) -> bool:
    return a.ball == b.ball and np.array_equal(a.vertices, b.vertices)
