"""What stands round the arm: a MoveIt planning scene, or an MJCF file."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from cmax_domains._robots import solids
from cmax_domains._robots.meshes import hull_of_file
from cmax_domains._robots.packages import Packages
from cmax_domains._robots.reader import Choices, read
from cmax_domains.motion import shapes
from cmax_domains.motion.entries import Entry
from cmax_domains.motion.shapes import Shape

MAX_SHAPES = 64
"""The most convex shapes in a scene."""
_PRIMITIVES = {"1": "box", "2": "sphere", "3": "cylinder", "4": "cone"}
_DIMENSIONS = {
    "box": ("x", "y", "z"),
    "sphere": ("radius",),
    "cylinder": ("height", "radius"),
    "cone": ("height", "radius"),
}


class Thing(NamedTuple):
    """An object, whose shapes are given in a named frame. No name means the world's."""

    name: str
    shapes: list[Shape]
    frame: str = ""
    carrier: str = ""  # the link to which it is attached
    touches: frozenset[str] = frozenset()  # other links that it may touch


class RobotState(NamedTuple):
    """What a scene or a request says of the robot."""

    joints: dict[str, float]
    carried: list[Thing]
    base: RigidTransform | None  # in the world


@dataclasses.dataclass(frozen=True)
class Scene:
    """Objects, and which pairs of links and objects may touch."""

    things: list[Thing]
    robot: RobotState = dataclasses.field(default_factory=lambda: RobotState({}, [], None))
    frames: dict[str, RigidTransform] = dataclasses.field(default_factory=dict)
    pairs: dict[frozenset[str], bool] = dataclasses.field(default_factory=dict)
    defaults: dict[str, bool] = dataclasses.field(default_factory=dict)
    padding: dict[str, float] = dataclasses.field(default_factory=dict)
    files: list[Path] = dataclasses.field(default_factory=list)

    def allows(self, a: str, b: str) -> bool | None:
        """Whether two may touch, as MoveIt reads its matrix. None if the scene does not say."""
        if (pair := frozenset((a, b))) in self.pairs:
            return self.pairs[pair]
        said = [self.defaults[name] for name in pair if name in self.defaults]
        return all(said) if said else None


def read_scene(path: Path, packages: Sequence[Path]) -> Scene:
    """By its suffix: `.xml` and `.mjcf` are MJCF, and all else is YAML."""
    scene = _mjcf(path) if path.suffix.lower() in (".xml", ".mjcf") else _moveit(path, packages)
    _check_count(path, sum(len(thing.shapes) for thing in scene.things))
    return scene


def read_robot_state(state: Entry, find: Callable[[Entry], Path]) -> RobotState:
    """A `RobotState` message."""
    joints = {n.text(): at.number() for n, at in state["joint_state"].paired("name", "position")}
    carried, attached = [], state["attached_collision_objects"].items()
    _check_count(state.source, sum(_count(each["object"]) for each in attached))
    for each in attached:
        if not (link := each["link_name"].text()):
            raise each.error("it has no link_name")
        thing, touches = _thing(each["object"], find), each["touch_links"].items()
        touches_names = frozenset(name.text() for name in touches)
        carried.append(
            thing._replace(frame=thing.frame or link, carrier=link, touches=touches_names)
        )
    bases = state["multi_dof_joint_state"]["transforms"].items()
    if len(bases) > 1:
        raise bases[1].error("only one joint, that of the base, may be given as a transform")
    return RobotState(joints, carried, bases[0].pose() if bases else None)


def mesh_finder(path: Path, packages: Sequence[Path], found: list[Path]) -> Callable[[Entry], Path]:
    """Looks for the mesh files that a file names, and lists them in `found`."""

    def find(resource: Entry) -> Path:
        if (file := Packages(path, packages).locate(resource.text())) is None:
            raise resource.error(
                f"{resource.text()} was not found: name its folder with --packages"
            )
        found.append(file)
        return file

    return find


def frame_of(entry: Entry) -> str:
    """The frame that a message's header names."""
    return entry["header"]["frame_id"].text().lstrip("/")


def _moveit(path: Path, packages: Sequence[Path]) -> Scene:
    root, files = Entry.read(path), list[Path]()
    root = root["scene"] or root
    if not {"world", "robot_state"} & {str(key).lower() for key in root.value}:
        raise root.error("this is no planning scene: it has neither `world` nor `robot_state`")
    if octomap := root["world"]["octomap"]["octomap"]["data"]:
        raise octomap.error("an octomap cannot be read: give its obstacles as objects")
    for link in root["link_scale"].items():
        if link["scale"].number(1.0) != 1:
            raise link.error("a link cannot be scaled: use link_padding")
    objects, find = root["world"]["collision_objects"].items(), mesh_finder(path, packages, files)
    _check_count(path, sum(map(_count, objects)))
    matrix, pairs = root["allowed_collision_matrix"], {}
    rows = matrix.paired("entry_names", "entry_values")
    if len(rows) > 1024:
        raise matrix.error("it has more than the limit of 1024 names")
    for name, row in rows:
        cells = (row["enabled"] if isinstance(row.value, dict) else row).items()
        if len(cells) != len(rows):
            raise row.error(f"it has {len(cells)} entries for {len(rows)} names")
        for (other, _), cell in zip(rows, cells, strict=True):
            pairs[frozenset((name.text(), other.text()))] = cell.flag()
    defaults = matrix.paired("default_entry_names", "default_entry_values")
    return Scene(
        things=[_thing(each, find) for each in objects],
        robot=read_robot_state(root["robot_state"], find),
        frames={
            (each["child_frame_id"].text().lstrip("/")): each["transform"].pose()
            for each in root["fixed_frame_transforms"].items()
        },
        pairs=pairs,
        defaults={name.text(): allowed.flag() for name, allowed in defaults},
        padding={
            each["link_name"].text(): max(0.0, each["padding"].number(0.0))
            for each in root["link_padding"].items()
        },
        files=files,
    )


def _count(entry: Entry) -> int:
    return sum(len(entry[kind].items()) for kind in ("primitives", "meshes", "planes"))


def _check_count(source: Path | str, count: int) -> None:
    if count > MAX_SHAPES:
        raise ValueError(f"{source}: it has {count} shapes, and the limit is {MAX_SHAPES}")


def _thing(entry: Entry, find: Callable[[Entry], Path]) -> Thing:
    name, origin, found = entry["id"].text() or entry.place, entry["pose"].pose(), []
    if entry["operation"].text().lower() not in ("", "0", "add", "\0", "2", "append"):
        raise entry.error("its operation must be `add`: a scene is whole, and no list of changes")
    readers: dict[tuple[str, str], Callable[[Entry], Shape]] = {
        ("primitives", "primitive_poses"): lambda shape: _primitive(name, shape),
        ("meshes", "mesh_poses"): lambda shape: _mesh(name, shape, find),
        ("planes", "plane_poses"): lambda shape: _plane(name, shape),
    }
    for (kind, poses), reader in readers.items():
        if entry["pose"] and not entry[poses]:
            found += [reader(shape).moved(origin) for shape in entry[kind].items()]
        else:
            found += [reader(s).moved(origin * at.pose()) for s, at in entry.paired(kind, poses)]
    if not found:
        raise entry.error(f"object {name!r} has no primitives, meshes or planes")
    return Thing(name, found, frame_of(entry))


def primitive_sizes(entry: Entry) -> tuple[str, list[float]]:
    """The kind and the dimensions of a `SolidPrimitive`."""
    kind = entry["type"].text().lower()
    if (kind := _PRIMITIVES.get(kind, kind)) not in _DIMENSIONS:
        raise entry.error(f"its type must be one of {', '.join(_DIMENSIONS)}; got {kind!r}")
    sizes, names = [each.number() for each in entry["dimensions"].items()], _DIMENSIONS[kind]
    if len(sizes) < len(names) or min(sizes) < 0 or any(sizes[len(names) :]):
        raise entry.error(
            f"a {kind}'s dimensions are {', '.join(names)}, none negative; got {sizes}"
        )
    return kind, sizes[: len(names)]


def _primitive(name: str, entry: Entry) -> Shape:
    kind, sizes = primitive_sizes(entry)
    if kind == "box":
        return shapes.box(name, np.array(sizes) / 2)
    if kind == "sphere":
        return shapes.capsule(name, sizes[0])
    return shapes.cylinder(name, sizes[1], sizes[0] / 2, top=float(kind == "cylinder"))


def _mesh(name: str, entry: Entry, find: Callable[[Entry], Path]) -> Shape:
    scale = (entry["dimensions"] or entry["scale"]).vector(default=(1, 1, 1))
    if entry["resource"]:
        if (points := hull_of_file(file := find(entry["resource"]), scale)) is None:
            raise entry.error(f"{file} cannot be read as a mesh")
        return shapes.around(name, points)
    if len(vertices := entry["vertices"].items()) < 3:
        raise entry.error("a mesh needs a resource, or at least three vertices")
    return shapes.around(name, scale * [vertex.vector() for vertex in vertices])


def _plane(name: str, entry: Entry) -> Shape:
    """It is a thin sheet, as in MoveIt, so the robot may be on either side."""
    *normal, offset = entry["coef"].vector("abcd")
    if not (length := np.linalg.norm(normal)):
        raise entry["coef"].error("a plane's a, b and c cannot all be zero")
    turn = Rotation.align_vectors(normal, [0, 0, 1])[0]
    pose = RigidTransform.from_components(-offset * np.array(normal) / length**2, turn)
    return shapes.box(name, [shapes.PLANE_SIDE, shapes.PLANE_SIDE, 0]).moved(pose)


def _mjcf(path: Path) -> Scene:
    """Each body is an object, and so is each geom of the world itself."""
    described, model = read(path, Choices(), shapes=True)
    if described.unread:
        raise ValueError(f"{path}: a mesh could not be read: {min(described.unread.values())}")
    _check_count(path, model.ngeom)
    data, things = mujoco.MjData(model), dict[str, Thing]()
    for joint, position in described.posture.items():
        data.joint(joint).qpos = position
    mujoco.mj_kinematics(model, data)
    for geom, body in enumerate(model.geom_bodyid):
        name = model.body(body).name if body else model.geom(geom).name or f"geom {geom}"
        if model.geom_type[geom] == solids.HEIGHT_FIELD:
            raise ValueError(f"{path}: {name} is a height field: give it as boxes or meshes")
        shape = shapes.of_geom(name, model, data, geom)
        things.setdefault(name, Thing(name, [])).shapes.append(shape)
    return Scene([*things.values()], files=described.files)
