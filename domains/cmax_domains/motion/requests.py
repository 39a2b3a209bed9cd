"""What the arm is asked to do: a MoveIt motion plan request, or a start and a goal as JSON."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cmax_domains.motion import messages, objects, scenes
from cmax_domains.motion.entries import Entry
from cmax_domains.motion.scenes import NOTHING, RobotState, Scene, Written

JOINT_TOLERANCE, POSITION_TOLERANCE, ANGLE_TOLERANCE = 0.01, 0.01, math.radians(5)
_FINEST = 1e-3
"""In radians or metres. MoveIt's default tolerances are finer than a real arm can be placed."""
_POSE_KEYS = "position", "orientation", "tolerance", "angle_tolerance"
_KINDS = [f"{kind}_constraints" for kind in ("joint", "position", "orientation", "visibility")]


class Joints(NamedTuple):
    """Positions by name, or in the order of the planned joints."""

    positions: dict[str, Written] | list[float]
    tolerances: dict[str, float]


class Place(NamedTuple):
    """Where the tool is to be."""

    position: np.ndarray
    rotation: Rotation | None
    tolerance: float
    angle_tolerance: float
    frames: tuple[Entry, Entry] | None = None  # the messages whose headers name those of the two
    link: Entry = NOTHING  # the tool, if a request names it
    offset: tuple[float, ...] = 0.0, 0.0, 0.0  # of the tool's point in that link


class NamedState(NamedTuple):
    """A `group_state` of the SRDF."""

    name: Entry


@dataclasses.dataclass(frozen=True)
class Request:
    """Any part of it may be missing."""

    robot: RobotState = dataclasses.field(default_factory=lambda: RobotState({}, []))
    goals: list[Joints | Place] = dataclasses.field(default_factory=list)  # any one will do
    group: Entry = NOTHING
    diff: Scene = dataclasses.field(default_factory=lambda: Scene([]))
    speed: float = 1.0  # the share of its top speed that a joint may have
    files: list[Path] = dataclasses.field(default_factory=list)


def read_request(path: Path, packages: Sequence[Path], has_scene: bool = False) -> Request:
    """The request alone, or within the goal of a `MoveGroup` action or a call of a service."""
    outer, files = messages.read(path, "MotionPlanRequest", has_scene), list[Path]()
    outer = outer["goal"] if "request" in outer["goal"] else outer
    find = objects.mesh_finder(path, packages, files)
    root = outer["motion_plan_request"] or outer["request"] or outer
    if not any(key in root for key in ("goal_constraints", "start_state", "group_name")):
        raise root.error("this is no motion plan request: it has no goal_constraints")
    unmet = [root["path_constraints"][kind] for kind in _KINDS]
    for entry in filter(None, [*unmet, root["trajectory_constraints"]["constraints"]]):
        raise entry.error("such constraints cannot be kept, so the request is refused")
    if root["max_cartesian_speed"].number(0.0) > 0:
        root["max_cartesian_speed"].warn("it is not kept to: only the joints' speeds are limited")
    speed = root["max_velocity_scaling_factor"].number(0.0)
    if not 0 <= speed <= 1:
        root["max_velocity_scaling_factor"].warn("it is not from 0 to 1, so it counts as 1")
    return Request(
        robot=scenes.robot_state_of(root["start_state"], find),
        goals=_goals(root["goal_constraints"].items()),
        group=root["group_name"],
        diff=scenes.scene_of(outer["planning_options"]["planning_scene_diff"], find),
        speed=speed if 0 < speed < 1 else 1.0,
        files=files,
    )


def joints_from(flag: str, given: Any) -> Joints | NamedState:
    """From JSON: a list, or positions by name. Or the name of a state, with or without quotes."""
    if _is_word(given):
        return NamedState(Entry(given.strip(), flag))
    entry = Entry.given(flag, given)
    if isinstance(entry.value, str):
        return NamedState(entry)
    if not isinstance(entry.value, dict):
        return Joints([item.number() for item in entry.items()], {})
    written = (Written(Entry(k, flag), Entry(v, flag, str(k))) for k, v in entry.value.items())
    return Joints(scenes.by_name([*written]), {})


def goal_from(given: Any) -> Joints | Place | NamedState:
    """The same, or a `position` with perhaps an `orientation` and tolerances."""
    if _is_word(given) or not _is_pose(entry := Entry.given("goal", given)):
        return joints_from("goal", given)
    for key in entry.value:
        entry.one_of(_POSE_KEYS, "key of a pose called", str(key).strip().lower())
    messages.check(entry, "Goal")
    tolerance = entry["tolerance"].number(POSITION_TOLERANCE)
    angle = entry["angle_tolerance"].number(ANGLE_TOLERANCE)
    if min(tolerance, angle) < _FINEST:
        raise entry.error(f"a tolerance must be at least {_FINEST:g}")
    rotation = entry["orientation"].rotation() if entry["orientation"] else None
    return Place(entry["position"].vector(), rotation, tolerance, angle)


def _is_pose(goal: Entry) -> bool:
    """A joint's position is never a list, so a pose is known even if its key is misspelt."""
    values = goal.value.values() if isinstance(goal.value, dict) else ()
    return "position" in goal or any(isinstance(value, list | dict) for value in values)


def _is_word(given: Any) -> bool:
    return isinstance(given, str) and bool(re.fullmatch(r"\s*\w[\w ./-]*\s*", given))


def _goals(written: list[Entry]) -> list[Joints | Place]:
    """Those of a form that can be planned for. Since any one will do, the rest are left out."""
    goals: list[Joints | Place] = []
    problems = []
    if not any(goal[kind] for goal in written for kind in _KINDS):
        return goals
    for goal in written:
        joints, positions, orientations, sights = (goal[kind].items() for kind in _KINDS)
        links = {each["link_name"].text() for each in positions + orientations}
        if sights:
            problems.append((goal[_KINDS[3]], "such constraints cannot be kept"))
        elif joints and not links:
            goals.append(_joints(joints))
        elif joints or len(positions) != 1 or len(orientations) > 1 or len(links) != 1:
            problem = (
                "a goal has either joint constraints, or one position constraint and at most one "
                "orientation constraint, both for the same link"
            )
            problems.append((goal, problem))
        else:
            goals += _places(positions[0], orientations[0] if orientations else None)
    for goal, problem in problems:
        if not goals:
            raise goal.error(problem)
        goal.warn(f"this goal is left out: {problem}")
    return goals


def _joints(constraints: list[Entry]) -> Joints:
    joints = scenes.by_name([Written(each["joint_name"], each["position"]) for each in constraints])
    tolerances = {}
    for name, each in zip(joints, constraints, strict=True):
        sides = (each[f"tolerance_{side}"].number(JOINT_TOLERANCE) for side in ("above", "below"))
        tolerances[name] = max(_FINEST, min(sides))
    return Joints(joints, tolerances)


def _places(position: Entry, orientation: Entry | None) -> list[Place]:
    """The largest ball within each part of the region, and the strictest of the three angles."""
    region, rotation, angle = position["constraint_region"], None, ANGLE_TOLERANCE
    if orientation is not None:
        angles = (orientation[f"absolute_{axis}_axis_tolerance"].number(angle) for axis in "xyz")
        rotation, angle = orientation["orientation"].rotation(), max(_FINEST, min(angles))
    frames = position, position if orientation is None else orientation
    offset = position["target_point_offset"]
    tool = position["link_name"], tuple(offset.vector().tolist() if offset else [0.0] * 3)
    places = []
    for primitive, pose in region.paired("primitives", "primitive_poses"):
        kind, sizes = objects.primitive_sizes(primitive)
        radius = min(sizes) / 2 if kind == "box" else min([sizes[-1], *np.divide(sizes[:-1], 2)])
        if kind != "cone":
            point = pose.pose().translation
            places.append(Place(point, rotation, max(_FINEST, radius), angle, frames, *tool))
    if not places:
        raise region.error("it needs a sphere, a box or a cylinder, with its pose")
    return places
