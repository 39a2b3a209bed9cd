"""What the arm is asked to do: a MoveIt motion plan request, or a start and a goal as JSON."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cmax_domains.motion import scenes
from cmax_domains.motion.entries import Entry

JOINT_TOLERANCE, POSITION_TOLERANCE, ANGLE_TOLERANCE = 0.01, 0.01, math.radians(5)
_FINEST = 1e-3
"""In radians or metres. MoveIt's default tolerances are finer than a real arm can be placed."""
_POSE_KEYS = {"position", "orientation", "tolerance", "angle_tolerance"}


class Joints(NamedTuple):
    """Positions by name, or in the order of the planned joints."""

    positions: dict[str, float] | list[float]
    tolerances: dict[str, float]


class Place(NamedTuple):
    """Where the tool is to be."""

    position: np.ndarray
    rotation: Rotation | None
    tolerance: float
    angle_tolerance: float
    frames: tuple[str, str] = "", ""  # those of the position and of the rotation


@dataclasses.dataclass(frozen=True)
class Request:
    """Any part of it may be missing."""

    robot: scenes.RobotState = dataclasses.field(
        default_factory=lambda: scenes.RobotState({}, [], None)
    )
    goal: Joints | Place | None = None
    group: str = ""
    link: str = ""  # that a pose is for
    offset: tuple[float, ...] = 0.0, 0.0, 0.0  # of the tool in that link
    files: list[Path] = dataclasses.field(default_factory=list)


def read_request(path: Path, packages: Sequence[Path]) -> Request:
    """As in MoveIt any of its goals would do, so the first is taken."""
    root, files = Entry.read(path), list[Path]()
    root = root["motion_plan_request"] or root["request"] or root
    if not (goals := root["goal_constraints"].items()):
        raise root.error("this is no motion plan request: it has no goal_constraints")
    kinds = [f"{kind}_constraints" for kind in ("joint", "position", "orientation", "visibility")]
    unmet = [root["path_constraints"][kind] for kind in kinds]
    for entry in filter(
        None, [*unmet, root["trajectory_constraints"]["constraints"], goals[0][kinds[3]]]
    ):
        raise entry.error("such constraints cannot be kept, so the request is refused")
    robot = scenes.read_robot_state(root["start_state"], scenes.mesh_finder(path, packages, files))
    request = Request(robot, group=root["group_name"].text(), files=files)
    joints, positions, orientations = (goals[0][kind].items() for kind in kinds[:3])
    if joints and not (positions or orientations):
        return dataclasses.replace(request, goal=_joints(joints))
    links = {each["link_name"].text() for each in positions + orientations}
    if joints or len(positions) != 1 or len(orientations) > 1 or len(links) != 1:
        raise goals[0].error(
            "a goal has either joint constraints, or one position constraint and at most one "
            "orientation constraint, both for the same link"
        )
    offset = tuple(positions[0]["target_point_offset"].vector(default=(0, 0, 0)))
    goal = _place(positions[0], orientations[0] if orientations else None)
    return dataclasses.replace(request, goal=goal, link=links.pop(), offset=offset)


def joints_from(flag: str, given: Any) -> Joints:
    """From JSON: a list, or positions by name."""
    entry = Entry.given(flag, given.tolist() if hasattr(given, "tolist") else given)
    if not isinstance(entry.value, dict):
        return Joints([item.number() for item in entry.items()], {})
    return Joints({str(k): Entry(v, flag, str(k)).number() for k, v in entry.value.items()}, {})


def goal_from(given: Any) -> Joints | Place:
    """From JSON: joints, or a `position` with perhaps an `orientation` and tolerances."""
    entry = Entry.given("goal", given)
    if not (isinstance(entry.value, dict) and entry["position"]):
        return joints_from("goal", entry.value)
    if unknown := {str(key).lower() for key in entry.value} - _POSE_KEYS:
        raise entry.error(f"a pose has no {min(unknown)!r}, only {', '.join(sorted(_POSE_KEYS))}")
    tolerance = entry["tolerance"].number(POSITION_TOLERANCE)
    angle = entry["angle_tolerance"].number(ANGLE_TOLERANCE)
    if min(tolerance, angle) < _FINEST:
        raise entry.error(f"a tolerance must be at least {_FINEST:g}")
    rotation = entry["orientation"].rotation() if entry["orientation"] else None
    return Place(entry["position"].vector(), rotation, tolerance, angle)


def _joints(constraints: list[Entry]) -> Joints:
    goal: Any = Joints({}, {})
    for each in constraints:
        if not (name := each["joint_name"].text()) or name in goal.positions:
            raise each.error("each joint constraint needs a joint_name of its own")
        sides = (each[f"tolerance_{side}"].number(JOINT_TOLERANCE) for side in ("above", "below"))
        goal.positions[name], goal.tolerances[name] = (
            each["position"].number(),
            max(_FINEST, min(sides)),
        )
    return goal


def _place(position: Entry, orientation: Entry | None) -> Place:
    """The largest ball within the region, and the strictest of the three angles."""
    region = position["constraint_region"]
    if not (regions := region.paired("primitives", "primitive_poses")):
        raise region.error("it needs a primitive with its pose")
    kind, sizes = scenes.primitive_sizes(regions[0][0])
    if kind == "cone":
        raise region.error("it must be a sphere, a box or a cylinder")
    radius = min(sizes) / 2 if kind == "box" else min([sizes[-1], *np.divide(sizes[:-1], 2)])
    point, frame = regions[0][1].pose().translation, scenes.frame_of(position)
    if orientation is None:
        return Place(point, None, max(_FINEST, radius), ANGLE_TOLERANCE, (frame, ""))
    angle = min(orientation[f"absolute_{a}_axis_tolerance"].number(ANGLE_TOLERANCE) for a in "xyz")
    rotation, frames = orientation["orientation"].rotation(), (frame, scenes.frame_of(orientation))
    return Place(point, rotation, max(_FINEST, radius), max(_FINEST, angle), frames)
