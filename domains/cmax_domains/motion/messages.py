"""The fields of MoveIt's messages, and the check that a file has each where it belongs.

They are those of moveit_msgs in ROS 1 and 2, with what Robowflex adds for MotionBenchMaker.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from cmax_domains._text import read_text
from cmax_domains.motion import yaml_files
from cmax_domains.motion.entries import AS_QUATERNION, DECIMAL_COMMA, Entry

MAX_FILE_BYTES = 2**24
_MOST_OWN_KEYS = 256

# `field:Type` holds a message of that type, or a list of them. Nothing else is looked into.
_WRITTEN = {
    "SceneFile": "scene:PlanningScene",
    "RequestFile": """motion_plan_request:MotionPlanRequest request:MotionPlanRequest
        planning_options:PlanningOptions goal:RequestFile goal_id header:Header""",
    "PlanningScene": """name robot_state:RobotState robot_model_name is_diff object_colors
        fixed_frame_transforms:TransformStamped allowed_collision_matrix:AllowedCollisionMatrix
        link_padding:LinkPadding link_scale:LinkScale world:PlanningSceneWorld""",
    "PlanningSceneWorld": "collision_objects:CollisionObject octomap:OctomapWithPose",
    "OctomapWithPose": "header:Header origin:Pose octomap:Octomap",
    "Octomap": "header:Header binary id resolution data",
    "AllowedCollisionMatrix": """entry_names entry_values:AllowedCollisionEntry default_entry_names
        default_entry_values""",
    "AllowedCollisionEntry": "enabled",
    "LinkPadding": "link_name padding",
    "LinkScale": "link_name scale",
    "RobotState": """joint_state:JointState multi_dof_joint_state:MultiDOFJointState is_diff
        attached_collision_objects:AttachedCollisionObject""",
    "JointState": "header:Header name position velocity effort",
    "MultiDOFJointState": "header:Header joint_names transforms:Pose twist wrench",
    "AttachedCollisionObject": """link_name object:CollisionObject touch_links weight
        detach_posture:JointTrajectory""",
    "JointTrajectory": "header:Header joint_names points",
    "CollisionObject": """header:Header pose:Pose id type:ObjectType operation
        primitives:SolidPrimitive primitive_poses:Pose meshes:Mesh mesh_poses:Pose planes:Plane
        plane_poses:Pose subframe_names subframe_poses:Pose""",
    "ObjectType": "key db",
    "SolidPrimitive": "type dimensions polygon",
    "Mesh": "triangles vertices:Vector resource dimensions:Vector scale:Vector",
    "Plane": "coef:Coefficients",
    "Coefficients": "a b c d",
    "TransformStamped": "header:Header child_frame_id transform:Pose",
    "Header": "seq stamp:Time frame_id",
    "Time": "sec nanosec secs nsecs nsec",
    "Pose": "position:Vector orientation:Quaternion translation:Vector rotation:Quaternion",
    "Vector": "x y z",
    "Quaternion": "x y z w",
    "MotionPlanRequest": """workspace_parameters:WorkspaceParameters start_state:RobotState
        goal_constraints:Constraints path_constraints:Constraints reference_trajectories
        trajectory_constraints:TrajectoryConstraints pipeline_id planner_id group_name
        num_planning_attempts allowed_planning_time max_velocity_scaling_factor smoothness_level
        max_acceleration_scaling_factor cartesian_speed_limited_link max_cartesian_speed
        cartesian_speed_end_effector_link""",
    "PlanningOptions": """planning_scene_diff:PlanningScene plan_only look_around replan
        look_around_attempts max_safe_execution_cost replan_attempts replan_delay""",
    "WorkspaceParameters": "header:Header min_corner max_corner",
    "TrajectoryConstraints": "constraints",
    "Constraints": """name joint_constraints:JointConstraint position_constraints:PositionConstraint
        orientation_constraints:OrientationConstraint visibility_constraints""",
    "JointConstraint": "joint_name position tolerance_above tolerance_below weight",
    "PositionConstraint": """header:Header link_name target_point_offset:Vector weight
        constraint_region:BoundingVolume""",
    "BoundingVolume": "primitives:SolidPrimitive primitive_poses:Pose meshes:Mesh mesh_poses:Pose",
    "OrientationConstraint": """header:Header orientation:Quaternion link_name parameterization
        absolute_x_axis_tolerance absolute_y_axis_tolerance absolute_z_axis_tolerance weight""",
    "Goal": "position:Vector orientation:Quaternion tolerance angle_tolerance",
}
_FIELDS = {
    message: dict(word.partition(":")[::2] for word in text.split())
    for message, text in _WRITTEN.items()
}
_FIELDS["SceneAndRequest"] = {
    field: kind
    for message in ("SceneFile", "RequestFile", "PlanningScene", "MotionPlanRequest")
    for field, kind in _FIELDS[message].items()
}
_ROOTS = "PlanningScene", "MotionPlanRequest", "SceneAndRequest"
_AT_THE_TOP = {*_ROOTS, "SceneFile", "RequestFile"}
_COMMON_WORDS = {"name", "data", "key", "goal", "points", "tolerance", "resolution", "velocity"}
"""Out of their places these are likelier to be the user's own, and no shape is lost with them."""
_ANGLES = re.compile(
    r"(.*_)?(rpy|ypr|(roll|pitch|yaw)+|euler|quat|quaternion|rot|theta)(_.*|angles?|deg.*|rad.*)?"
)
_GEOMETRY = re.compile(r"[rpqd]?[xyzw]|[rp]|pos|xyz|(angle|ori|rot|heading).*|axis|matrix|degrees")
"""In a pose, these can only be meant to move it."""


def read(path: Path, message: str, holds_both: bool = False) -> Entry:
    """A file's root: a `PlanningScene` or a `MotionPlanRequest`, or a message that wraps one."""
    text = read_text(path, MAX_FILE_BYTES)
    try:
        root = Entry(yaml_files.parse(text, str(path)), str(path))
        wrapper = "SceneFile" if message == "PlanningScene" else "RequestFile"
        is_wrapped = any(key in root for key in _FIELDS[wrapper].keys() - {"header", "goal"})
        is_wrapped |= wrapper == "RequestFile" and "request" in root["goal"]
        kind = "SceneAndRequest" if holds_both else wrapper if is_wrapped else message
        _refuse_other_message(root, kind)
        check(root, kind)
    except ValueError as error:
        if tab := re.search(r"(?m)^ *\t\s*[^\s#]", text):
            raise ValueError(
                f"{error}. Line {yaml_files.line_at(text, tab.start())} is indented with a tab, "
                "which was read as two spaces: indent with spaces alone"
            ) from error
        raise
    return root


def check(entry: Entry, message: str) -> None:
    """Refuses keys that are misspelt or misplaced, and warns of those that are the user's own."""
    own: dict[tuple[str, str], Entry] = {}
    _check(entry, message, own)
    for (_, key), place in own.items():
        place.warn(f"the key {key!r} is not one of MoveIt's, and is ignored")


def resembled(word: str, names: Iterable[str]) -> str | None:
    """The name that a word is probably a slip for."""
    bare = re.sub(r"[\W_]", "", word.lower())[:80]
    edits = {name: _edits(bare, re.sub(r"[\W_]", "", name.lower())) for name in names}
    near = [
        name for name, count in edits.items() if count <= 1 + (len(name) > 5) + (len(name) > 15)
    ]
    return min(near, key=edits.__getitem__, default=None)


def _refuse_other_message(root: Entry, kind: str) -> None:
    marks = {"PlanningScene": "goal_constraints", "MotionPlanRequest": "world"}
    if marks.get(kind, "") in root and not any(resembled(k, _FIELDS[kind]) for k in root.value):
        wanted = "planning scene" if kind == "PlanningScene" else "motion plan request"
        raise root.error(f"this is no {wanted}: it has `{marks[kind]}`")


def _check(entry: Entry, message: str, own: dict[tuple[str, str], Entry]) -> None:
    if isinstance(entry.value, list):
        lines = getattr(entry.value, "lines", None) or [entry.line] * len(entry.value)
        for number, (item, line) in enumerate(zip(entry.value, lines, strict=True)):
            is_plain = message == "Vector" and isinstance(item, dict) and item.keys() <= {*"xyz"}
            if (item is None or isinstance(item, dict)) and not is_plain:
                inner = Entry(item, entry.source, f"{entry.place}[{number}]", line)
                if item is None:
                    raise inner.error("this item of the list is empty")
                _check(inner, message, own)
    elif isinstance(entry.value, dict):
        fields = _FIELDS[message]
        for key in (str(key).strip().lower() for key in entry.value):
            if fields.get(key):
                _check(entry[key], fields[key], own)
            elif key not in fields and (message, key) not in own:
                if problem := _slip(key, entry, message):
                    raise entry[key].error(problem)
                own[message, key] = entry[key]
                if len(own) > _MOST_OWN_KEYS:
                    raise entry[key].error(
                        f"more than the limit of {_MOST_OWN_KEYS} keys are not MoveIt's: "
                        "gather yours under one key"
                    )


def _slip(key: str, parent: Entry, message: str) -> str | None:
    """What is wrong with an unknown key, unless it seems to be the user's own."""
    fields, words = _FIELDS[message], re.findall(r"[a-z0-9]+", key)
    if key.isdigit() and not parent[key]:
        return f"{key!r} is no key: {DECIMAL_COMMA}"
    in_pose = message in ("Pose", "Vector", "Quaternion")
    if _ANGLES.fullmatch(key) and (message not in _ROOTS or "_" not in key):
        return f"the key {key!r} is not read: {AS_QUATERNION}"
    if key not in _COMMON_WORDS and (place := _right_place(key, message)):
        return f"the key {key!r} is misplaced: it belongs {place}"
    first = re.split(r"[\s:=]", key)[0]
    if first != key and first in fields:
        return f"{key!r} is no key: {first!r} needs a colon and a space after it"
    # Such as `objects` for `collision_objects`.
    longer = [f for f in fields if f not in parent and words and {*words} < {*f.split("_")}]
    longer *= message not in _ROOTS and key != "name"
    anywhere = {field for each in _FIELDS.values() for field in each if len(field) > 7}
    if message in _ROOTS and isinstance(parent[key].value, str):
        anywhere = set()  # such as `source: a survey`, which is no mesh's `resource`
    if (
        meant := resembled(key, [f for f in fields if f != "id" or f not in parent])
        or next(iter(longer), None)
        or resembled(key, anywhere - {key})
    ):
        return f"the key {key!r} is unknown. Did you mean {meant!r}?"
    is_vector = isinstance(value := parent[key].value, list) and len(value) in (3, 4)
    if in_pose and (is_vector or _GEOMETRY.fullmatch(key)):
        return f"the key {key!r} is unknown. Choose from {', '.join(fields)}"
    return None


def _right_place(key: str, found_in: str) -> str | None:
    """Where a key of MoveIt's should stand, if it is one."""
    messages = {m for m in _WRITTEN if key in _FIELDS[m] and m not in ("Goal", "Coefficients")}
    under = [f for f, kind in _FIELDS[found_in].items() if kind in messages and f != "goal"]
    inner = messages - _AT_THE_TOP
    under += [f for fields in _FIELDS.values() for f, kind in fields.items() if kind in inner]
    owners = [repr(field) for field in dict.fromkeys(under)]
    if messages - inner and found_in not in _AT_THE_TOP:
        owners.insert(0, "the top level")
    if owners:
        return f"under {' or '.join(owners[:3])}. Check its indentation"
    if messages:
        return "in a scene" if messages & {"PlanningScene", "SceneFile"} else "in a request"
    return None


def _edits(a: str, b: str) -> int:
    """How many letters must be added, dropped, changed or swapped with their neighbours."""
    if abs(len(a) - len(b)) > 3:
        return len(a) + len(b)
    rows = [list(range(len(b) + 1))]
    for i, x in enumerate(a, 1):
        rows.append([i])
        for j, y in enumerate(b, 1):
            count = min(rows[i - 1][j] + 1, rows[i][j - 1] + 1, rows[i - 1][j - 1] + (x != y))
            swapped = i > 1 and j > 1 and (x, y) == (b[j - 2], a[i - 2])
            rows[i].append(min(count, rows[i - 2][j - 2] + 1) if swapped else count)
    return rows[-1][-1]
