"""From files and flags to problems."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cmax_domains._robots.chain import Chain
from cmax_domains.motion import objects, requests
from cmax_domains.motion.goals import Goal
from cmax_domains.motion.layout import Layout
from cmax_domains.motion.problems import Problem, in_order, start_within_limits
from cmax_domains.motion.requests import Joints, NamedState, Place, Request
from cmax_domains.motion.robots import Robots
from cmax_domains.motion.scenes import Scene, read_scene
from cmax_domains.motion.shapes import Shape
from cmax_domains.motion.skeleton import Posture

MAX_PROBLEMS = 4096
_SUFFIXES = ".yaml", ".yml", ".xml", ".mjcf", ".scene"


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


class _Messages(NamedTuple):
    files: Files
    scene: Scene
    truth: Scene | None
    request: Request


@dataclasses.dataclass(frozen=True, eq=False)
class Reader:
    """Reads the problems of one robot. `start` and `goal` replace those of the requests."""

    robots: Robots
    start: Joints | NamedState | None
    goal: Joints | Place | NamedState | None
    hide: float
    padding: float

    def problem(self, files: Files) -> Problem:
        """With the first of the request's goals that the arm can be at, as far as it is told."""
        packages, in_one = self.robots.skeleton.choices.packages, files.scene == files.request
        read = _Messages(
            files,
            read_scene(files.scene, packages, in_one),
            read_scene(files.world, packages, files.world == files.request)
            if files.world
            else None,
            requests.read_request(
                files.request, packages, files.request in (files.scene, files.world)
            )
            if files.request
            else Request(),
        )
        asked = read.request.goals
        if self.goal is not None:
            given = self.robots.resolved(self.goal, read.request.group)
            return self._problem(read, [*asked[:1], given])
        if not asked and files.request:
            raise ValueError(f"{files.request} has no goal_constraints: add them, or give --goal")
        if not asked:
            raise ValueError(f"{files.scene} has no request beside it: give --request or --goal")
        if len(asked) == 1:
            return self._problem(read, asked)
        reasons = []
        for goal in asked:
            if isinstance(goal, Joints) and isinstance(goal.positions, dict):
                self.robots.skeleton.check_joints("the goal", goal.positions)
        for goal in asked:
            try:
                problem = self._problem(read, [goal])
                problem.check_goal(problem.goal)
            except ValueError as error:
                reasons.append(str(error))
            else:
                return problem
        if len({*reasons}) == 1:
            raise ValueError(reasons[0])
        listed = " ".join(f"({n}) {reason}." for n, reason in enumerate(reasons[:4], 1))
        raise ValueError(f"{files.request}: none of its {len(asked)} goals will do: {listed}")

    def _problem(self, read: _Messages, goals: list[Joints | Place]) -> Problem:
        """For the last of `goals`. Its ends are not yet checked for collisions."""
        skeleton, request = self.robots.skeleton, read.request
        states = read.scene.robot, request.diff.robot, request.robot
        said = [skeleton.posture(state) for state in states]
        posture = said[0].then(said[1]).then(said[2])
        written = states[0].joints | states[1].joints | states[2].joints
        given = self.robots.resolved(self.start, request.group)
        if given and isinstance(given.positions, dict):
            skeleton.check_joints("the start", given.positions)
            written |= given.positions
            posture = posture._replace(
                positions={n: j.position.number() for n, j in written.items()}
            )
        robot = self.robots.planning(request.group, goals, posture)
        self.robots.check_held(written, robot)
        if not (given and isinstance(given.positions, list)):
            given = Joints(written, {}) if written else Joints(robot.chain.reference.tolist(), {})
        start = start_within_limits(in_order("the start", given, robot.chain), given, robot.chain)
        posture = posture.then(_posture(robot.chain, start))

        # Of a joint that a message leaves out, all that is known is where it starts.
        layout, then = Layout(skeleton), posture.then(said[0])
        layout.apply(read.scene, then, is_diff=False)
        layout.apply(request.diff, then := then.then(said[1]), is_diff=True)
        layout.start_from(request.robot, then.then(said[2]))
        truth = layout
        if read.truth:
            truth = Layout(skeleton)
            truth.apply(read.truth, posture.then(skeleton.posture(read.truth.robot)), is_diff=False)
        assembly, carried = robot.assembled(layout), {thing.name for thing in layout.carried}

        def placed(source: Layout) -> list[list[Shape]]:
            things = [thing for thing in source.things if thing.name not in carried]
            objects.check_count(read.files.scene, sum(len(thing.shapes) for thing in things))
            frames = [posture.base.inv() * thing.frame for thing in things]
            return [
                [assembly.within_extent(shape.moved(frame), read.files.scene) for shape in t.shapes]
                for t, frame in zip(things, frames, strict=True)
            ]

        everything = placed(layout)
        told = [s for n, t in enumerate(everything) if not _is_hidden(n, self.hide) for s in t]
        real = [shape for thing in (placed(truth) if read.truth else everything) for shape in thing]
        problem = Problem(
            robot=robot,
            assembly=assembly,
            layout=layout,
            posture=posture,
            told=[shape._replace(ball=shape.ball + self.padding) for shape in told],
            hidden=[shape for shape in real if not any(_same(shape, each) for each in told)],
            start=start.astype(np.float32),
            goal=Goal(*[None] * 5),
            group=request.group,
            speed=request.speed,
            files=[*read.scene.files, *(read.truth.files if read.truth else ()), *request.files],
        )
        return dataclasses.replace(problem, goal=problem.goal_of(goals[-1]))


def _posture(chain: Chain, start: np.ndarray) -> Posture:
    return Posture(dict(zip(chain.names, start.tolist(), strict=True)), {})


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
