"""MoveIt's collision objects, as convex shapes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from cmax_domains._robots.meshes import hull_of_file
from cmax_domains._robots.packages import Packages
from cmax_domains.motion import shapes
from cmax_domains.motion.entries import DECIMAL_COMMA, Entry
from cmax_domains.motion.shapes import Shape

MAX_SHAPES = 64
"""The most convex shapes in a scene."""
_OPERATIONS = "add", "remove", "append", "move"
_PRIMITIVES = {"1": "box", "2": "sphere", "3": "cylinder", "4": "cone"}
_DIMENSIONS = {
    "box": ("x", "y", "z"),
    "sphere": ("radius",),
    "cylinder": ("height", "radius"),
    "cone": ("height", "radius"),
}
_POSES = {"primitives": "primitive_poses", "meshes": "mesh_poses", "planes": "plane_poses"}

MeshFinder = Callable[[Entry], Path]


class CollisionObject(NamedTuple):
    """An object, or a change to one. Its shapes and its pose are in the frame of its header."""

    name: str
    shapes: list[Shape]
    pose: RigidTransform
    entry: Entry  # the message
    operation: str = "add"


def mesh_finder(path: Path, packages: Sequence[Path], found: list[Path]) -> MeshFinder:
    """Looks for the mesh files that a file names, and lists them in `found`."""

    def find(resource: Entry) -> Path:
        if (file := Packages(path, packages).locate(resource.text())) is None:
            raise resource.error(
                f"{resource.text()} was not found: name its folder with --packages"
            )
        found.append(file)
        return file

    return find


def read_objects(entries: list[Entry], find: MeshFinder) -> list[CollisionObject]:
    """Too many shapes are refused before any mesh is opened."""
    if entries:
        count = sum(len(entry[kind].items()) for entry in entries for kind in _POSES)
        check_count(entries[0].source, count)
    return [_object(entry, find) for entry in entries]


def check_count(source: Path | str, count: int) -> None:
    """Refuses more shapes than a scene has room for."""
    if count > MAX_SHAPES:
        raise ValueError(f"{source}: it has {count} shapes, and the limit is {MAX_SHAPES}")


def primitive_sizes(entry: Entry) -> tuple[str, list[float]]:
    """The kind and the dimensions of a `SolidPrimitive`."""
    kind = entry["type"].text().lower()
    if (kind := _PRIMITIVES.get(kind, kind)) not in _DIMENSIONS:
        raise entry.error(f"its type must be one of {', '.join(_DIMENSIONS)}; got {kind!r}")
    sizes, names = [each.number() for each in entry["dimensions"].items()], _DIMENSIONS[kind]
    if len(sizes) < len(names) or min(sizes) < 0 or any(sizes[len(names) :]):
        advice = f". Also, {DECIMAL_COMMA}" * (len(sizes) > len(names) and 0 in sizes)
        raise entry["dimensions"].error(
            f"a {kind}'s dimensions are {', '.join(names)}, none negative; got {sizes}{advice}"
        )
    return kind, sizes[: len(names)]


def _object(entry: Entry, find: MeshFinder) -> CollisionObject:
    operation, origin = _operation(entry["operation"]), entry["pose"].pose()
    name = entry["id"].text() or entry.place * (operation != "remove")
    readers: dict[str, Callable[[Entry], Shape]] = {
        "primitives": lambda shape: _primitive(name, shape),
        "meshes": lambda shape: _mesh(name, shape, find),
        "planes": lambda shape: _plane(name, shape),
    }
    found, poses = [], []
    for kind, own_poses in _POSES.items() if operation in ("add", "append") else ():
        if entry["pose"] and not entry[own_poses]:
            placed = [(shape, origin) for shape in entry[kind].items()]
        else:
            placed = [(shape, origin * at.pose()) for shape, at in entry.paired(kind, own_poses)]
        found += [readers[kind](shape).moved(at) for shape, at in placed]
        poses += [at for _, at in placed]
    if operation == "move" and any(entry[own_poses] for own_poses in _POSES.values()):
        raise entry.error("an object is moved by its `pose`, and not by those of its shapes")
    # MoveIt takes the pose of a lone shape for that of an object which has none.
    if len(poses) == 1 and np.array_equal(origin.as_matrix(), np.eye(4)):
        origin = poses[0]
    return CollisionObject(name, found, origin, entry, operation)


def _operation(entry: Entry) -> str:
    """It is a word in Robowflex, a number in ROS 1, and a character or a byte in ROS 2."""
    word = entry.text().lower() or "add"
    for number, operation in enumerate(_OPERATIONS):
        if word in (str(number), chr(number), f"{number:#04x}"):
            return operation
    return entry.one_of(_OPERATIONS, "operation", word)


def _primitive(name: str, entry: Entry) -> Shape:
    kind, sizes = primitive_sizes(entry)
    if kind == "box":
        return shapes.box(name, np.array(sizes) / 2)
    if kind == "sphere":
        return shapes.capsule(name, sizes[0])
    return shapes.cylinder(name, sizes[1], sizes[0] / 2, top=float(kind == "cylinder"))


def _mesh(name: str, entry: Entry, find: MeshFinder) -> Shape:
    given = entry.either("dimensions", "scale")
    scale = np.ones(3) if given is None else given.vector()
    if not scale.all():
        raise entry.error(f"a mesh's scale cannot be zero along any axis; got {scale.tolist()}")
    if entry["resource"]:
        file = find(entry["resource"])
        if (points := hull_of_file(file, scale, drop_unit=True)) is None:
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
    return shapes.plane(name).moved(pose)
