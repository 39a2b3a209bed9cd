"""What a file says of the arm's surroundings: a MoveIt planning scene, an RViz scene, or MJCF.

Names of joints, links and frames mean nothing until `layout.py` has a robot to look them up in.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import mujoco
from scipy.spatial.transform import RigidTransform

from cmax_domains._robots import solids
from cmax_domains._robots.reader import Choices, read
from cmax_domains.motion import messages, objects, rviz, shapes
from cmax_domains.motion.entries import Entry
from cmax_domains.motion.objects import CollisionObject, MeshFinder
from cmax_domains.motion.yaml_files import NO_OCTOMAP

NOTHING = Entry(None, "")


class Written(NamedTuple):
    """A joint's name and its position, where they stand in a file or a flag."""

    name: Entry
    position: Entry


class RobotState(NamedTuple):
    """What a scene or a request says of the robot."""

    joints: dict[str, Written]
    attached: list[tuple[Entry, CollisionObject]]  # each with the message that attaches it
    entry: Entry = NOTHING


@dataclasses.dataclass(frozen=True)
class Scene:
    """A whole planning scene, or a diff to one."""

    things: list[CollisionObject]
    robot: RobotState = dataclasses.field(default_factory=lambda: RobotState({}, []))
    entry: Entry = NOTHING  # the message, for its frames, its paddings and its allowed pairs
    files: list[Path] = dataclasses.field(default_factory=list)


def read_scene(path: Path, packages: Sequence[Path], has_request: bool = False) -> Scene:
    """By its suffix: `.xml` and `.mjcf` are MJCF, `.scene` is RViz's, and all else is YAML."""
    files: list[Path] = []
    find, suffix = objects.mesh_finder(path, packages, files), path.suffix.lower()
    if suffix in (".xml", ".mjcf"):
        return _mjcf(path)
    if suffix == ".scene":
        return Scene(objects.read_objects(rviz.read_objects(path), find))
    root = messages.read(path, "PlanningScene", has_request)
    root = root["scene"] or root
    if root["is_diff"].flag(False):
        raise root["is_diff"].error(
            "this scene is a diff, which holds only what has changed. Save the whole scene, as "
            "the service /get_planning_scene returns it"
        )
    if "world" not in root and "robot_state" not in root:
        raise root.error("this is no planning scene: it has neither `world` nor `robot_state`")
    scene = dataclasses.replace(scene_of(root, find), files=files)
    for thing in scene.things + [thing for _, thing in scene.robot.attached]:
        if thing.operation in ("remove", "move"):
            raise thing.entry["operation"].error(
                "its operation must be `add`: a scene is whole, and no list of changes"
            )
    return scene


def scene_of(message: Entry, find: MeshFinder) -> Scene:
    """A `PlanningScene` message."""
    if octomap := message["world"]["octomap"]["octomap"]["data"]:
        raise octomap.error(NO_OCTOMAP)
    for link in message["link_scale"].items():
        if link["scale"].number(1.0) != 1:
            raise link.error("a link cannot be scaled: use link_padding")
    things = objects.read_objects(message["world"]["collision_objects"].items(), find)
    return Scene(things, robot_state_of(message["robot_state"], find), message)


def robot_state_of(message: Entry, find: MeshFinder) -> RobotState:
    """A `RobotState` message."""
    joints = by_name([Written(*each) for each in message["joint_state"].paired("name", "position")])
    attached = message["attached_collision_objects"].items()
    things = objects.read_objects([each["object"] for each in attached], find)
    return RobotState(joints, [*zip(attached, things, strict=True)], message)


def by_name(joints: list[Written]) -> dict[str, Written]:
    """Refuses a joint that is named twice, and a position that is no number."""
    found: dict[str, Written] = {}
    for joint in joints:
        if not (name := joint.name.text()) or name in found:
            raise joint.name.error(f"the joint {name!r} is repeated" if name else "it is missing")
        joint.position.number()
        found[name] = joint
    return found


def _mjcf(path: Path) -> Scene:
    """Each body is an object, and so is each geom of the world itself."""
    described, model = read(path, Choices(), shapes=True)
    if described.unread:
        raise ValueError(f"{path}: a mesh could not be read: {min(described.unread.values())}")
    objects.check_count(path, model.ngeom)
    data, things = mujoco.MjData(model), dict[str, CollisionObject]()
    for joint, position in described.posture.items():
        data.joint(joint).qpos = position
    mujoco.mj_kinematics(model, data)
    for geom, body in enumerate(model.geom_bodyid):
        name = model.body(body).name if body else model.geom(geom).name or f"geom {geom}"
        if model.geom_type[geom] == solids.HEIGHT_FIELD:
            raise ValueError(f"{path}: {name} is a height field: give it as boxes or meshes")
        blank = CollisionObject(name, [], RigidTransform.identity(), Entry(None, str(path)))
        things.setdefault(name, blank).shapes.append(shapes.of_geom(name, model, data, geom))
    return Scene([*things.values()], files=described.files)
