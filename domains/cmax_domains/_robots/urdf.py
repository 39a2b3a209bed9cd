"""URDF 1.0 and 1.1, as the specification has them."""

import math
import warnings
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from numpy.polynomial import Polynomial
from scipy.spatial.transform import Rotation

from cmax_domains._robots.description import (
    HINGE,
    LEAST_INERTIA,
    LEAST_MASS,
    SLIDE,
    Coupling,
    Description,
)
from cmax_domains._robots.documents import Element
from cmax_domains._robots.meshes import hull_of_file
from cmax_domains._robots.packages import Packages

MAX_LINKS = 1000
_KINDS = "revolute", "continuous", "prismatic", "fixed", "floating", "planar"
_GEOM = mujoco.mjtGeom


def describe(robot: Element, path: Path, packages: Packages | None) -> Description:
    """The robot. Without `packages` it has no shapes, and no mesh is opened."""
    if (version := robot.get("version", "1.0").strip()) not in ("1.0", "1.1"):
        raise robot.error(f"this is URDF {version}, and only 1.0 and 1.1 are known")
    links, joints = _by_name(robot, "link"), _by_name(robot, "joint")
    if not 1 <= len(links) <= MAX_LINKS:
        raise robot.error(f"it has {len(links)} links; a robot has 1 to {MAX_LINKS}")
    parents: dict[str, Element] = {}
    for joint in joints.values():
        _, child = _end(joint, "parent", links), _end(joint, "child", links)
        if child in parents:
            other = parents[child].get("name")
            raise joint.error(
                f"link {child!r} is the child of both {other!r} and {joint.get('name')!r}"
            )
        parents[child] = joint
    roots = [name for name in links if name not in parents]
    if len(roots) != 1:
        found = ", ".join(roots) or "none"
        raise robot.error(f"exactly one link must be no joint's child; found {found:.200}")

    described = Description(path, mujoco.MjSpec())
    compiler = described.spec.compiler
    compiler.degree, compiler.inertiafromgeom = False, 0
    compiler.boundmass, compiler.boundinertia = LEAST_MASS, LEAST_INERTIA
    world = described.spec.worldbody
    bodies = {roots[0]: world if roots[0] == "world" else world.add_body(name=roots[0])}
    for name in (waiting := list(roots)):
        for child, joint in parents.items():
            if _end(joint, "parent", links) == name:
                bodies[child] = bodies[name].add_body(name=child, **_pose(joint))
                _add_joint(described, bodies[child], joint, joints)
                waiting.append(child)
    if looped := [name for name in links if name not in bodies]:
        raise parents[looped[0]].error(f"link {looped[0]!r} is in a loop of joints")
    has_collisions = any(links[name].children("collision") for name in parents)
    unchecked, crowded = [], []
    for name, body in bodies.items():
        if body is not world:
            _add_mass(body, links[name])
        shapes = links[name].children("collision")
        if not shapes and not has_collisions:
            shapes = links[name].children("visual")
        elif not shapes and links[name].children("visual"):
            unchecked.append(name)
        for shape in shapes:
            if packages:
                _add_shape(described, body, shape, packages)
        if any(sum(map(len, shape.children("geometry"))) > 1 for shape in shapes):
            crowded.append(name)
    if packages:
        warn_of_unchecked(path, unchecked)
    if packages and crowded:
        warnings.warn(
            f"{path}: only the first shape in a <geometry> is checked for collisions, and these "
            f"links have a second: {', '.join(crowded)}. Give each shape its own <collision>.",
            stacklevel=1,
        )
    return described


def warn_of_unchecked(path: Path, links: list[str]) -> None:
    """Names the links, if any, that can be seen but collide with nothing."""
    if links:
        warnings.warn(
            f"{path}: these links have a visual shape but no collision shape, so they can pass "
            f"through anything: {', '.join(links)}",
            stacklevel=1,
        )


def _by_name(robot: Element, tag: str) -> dict[str, Element]:
    named: dict[str, Element] = {}
    for element in robot.children(tag):
        if not (name := element.get("name", "")):
            raise element.error(f"a {tag} has no name")
        if name in named:
            raise element.error(f"there is a second {tag} named {name!r}")
        named[name] = element
    return named


def _end(joint: Element, which: str, links: dict[str, Element]) -> str:
    end = joint.child(which)
    if end is None or "link" not in end.attrib:
        raise joint.error(f"joint {joint.get('name')!r} has no {which} link")
    if (link := end.attrib["link"]) not in links:
        raise end.error(f"joint {joint.get('name')!r} has the {which} {link!r}, which is no link")
    return link


def _numbers(element: Element | None, name: str, *default: float) -> np.ndarray:
    """As many as the default has, which is NaN where they are required."""
    if element is None:
        return np.array(default)
    text = element.get(name)
    try:
        numbers = np.array(default if text is None else [float(word) for word in text.split()])
    except ValueError:
        numbers = np.array([])
    if len(numbers) != len(default) or np.isnan(numbers).any():
        raise element.error(
            f"{name} of <{element.tag}> must be {len(default)} number(s), got {text!r:.60}"
        )
    if np.isinf(numbers).any() and element.tag not in ("limit", "safety_controller"):
        raise element.error(f"{name} of <{element.tag}> is not finite")
    return numbers


def _pose(parent: Element) -> dict[str, Any]:
    origin = parent.child("origin")
    rotation = Rotation.from_euler("xyz", _numbers(origin, "rpy", 0, 0, 0))
    if origin is not None and "quat_xyzw" in origin.attrib:
        quaternion = _numbers(origin, "quat_xyzw", 0, 0, 0, 1)
        if "rpy" in origin.attrib or not quaternion.any():
            raise origin.error("an origin takes either rpy, or a quat_xyzw that is not zero")
        rotation = Rotation.from_quat(quaternion)
    return {"pos": _numbers(origin, "xyz", 0, 0, 0), "quat": np.roll(rotation.as_quat(), 1)}


def _add_joint(
    described: Description, body: Any, joint: Element, joints: dict[str, Element]
) -> None:
    name, kind = joint.attrib["name"], joint.get("type", "").strip().lower()
    if kind not in _KINDS:
        raise joint.error(f"joint {name!r} has the type {kind!r}; choose from {', '.join(_KINDS)}")
    if kind in ("fixed", "floating"):
        if kind == "floating":
            described.ignored.append(f"floating joint {name!r} is held at its origin")
        return
    axis = _numbers(joint.child("axis"), "xyz", 1, 0, 0)
    if not axis.any():
        described.unusable[name] = f"{joint.place}: joint {name!r} has an axis of zero"
        axis = np.eye(3)[0]
    axis = axis / np.linalg.norm(axis)
    if kind == "planar":
        first = np.eye(3)[np.argmax(np.abs(axis) < 0.9)]
        first = first - axis * (first @ axis)
        parts = {"x": (SLIDE, first), "y": (SLIDE, np.cross(axis, first)), "yaw": (HINGE, axis)}
        for part, (type_, direction) in parts.items():
            body.add_joint(name=f"{name}_{part}", type=mujoco.mjtJoint(type_), axis=direction)
            described.base_joints.add(f"{name}_{part}")
        return
    body.add_joint(
        name=name, type=mujoco.mjtJoint(SLIDE if kind == "prismatic" else HINGE), axis=axis
    )
    mimic, limit = joint.child("mimic"), joint.child("limit")
    if mimic is not None:
        leader = mimic.get("joint", "")
        line = Polynomial([*_numbers(mimic, "offset", 0), *_numbers(mimic, "multiplier", 1)])
        if leader not in joints:
            described.unusable[name] = (
                f"{mimic.place}: joint {name!r} mimics {leader!r}, which is no joint"
            )
        else:
            moves = joints[leader].get("type", "").strip().lower() in _KINDS[:3]
            described.couplings[name] = Coupling(leader if moves else None, line)
    (speed,) = _numbers(limit, "velocity", 0)
    if 0 < speed < math.inf:  # exporters write 0 for "not known"
        described.speeds[name] = speed
    if kind == "continuous" or (limit is None and mimic is not None):
        return
    if limit is None:
        described.unusable[name] = f"{joint.place}: joint {name!r} is {kind} and has no <limit>"
        return
    (low,), (high,) = _numbers(limit, "lower", 0), _numbers(limit, "upper", 0)
    if low > high:
        described.unusable[name] = (
            f"{limit.place}: joint {name!r} has reversed limits, {low:g} to {high:g}"
        )
        return
    described.limits[name] = low, high
    if 0 < high - low < math.inf:
        body.joints[-1].range = low, high
    if (safety := joint.child("safety_controller")) is not None:
        _add_soft_limits(described, name, safety)


def _add_soft_limits(described: Description, name: str, safety: Element) -> None:
    hard = described.limits[name]
    (low,), (high,) = (
        _numbers(safety, f"soft_{end}_limit", default)
        for end, default in zip(("lower", "upper"), hard, strict=True)
    )
    if low == high == 0:  # what exporters write when there are none
        return
    if max(low, hard[0]) > min(high, hard[1]):
        described.unusable[name] = (
            f"{safety.place}: joint {name!r} has soft limits of {low:g} to {high:g}, which leave "
            f"nothing of its limits, {hard[0]:g} to {hard[1]:g}"
        )
        return
    described.soft_limits[name] = max(low, hard[0]), min(high, hard[1])


def _add_mass(body: Any, link: Element) -> None:
    """Real files hold inertias that no body can have, and servos with gravity compensated hardly
    feel them, so each link becomes a small ball."""
    inertial = link.child("inertial")
    if inertial is not None and (mass := _numbers(inertial.child("mass"), "value", 0)[0]) > 0:
        body.explicitinertial, body.mass, body.inertia = True, mass, [0.002 * mass] * 3
        body.ipos = _numbers(inertial.child("origin"), "xyz", 0, 0, 0)


def add_looks(body: Any, shapes: list[Element], packages: Packages) -> list[tuple[Path, Any, Any]]:
    """Gives the body the primitives among the shapes. Returns each mesh's file, scale and pose."""
    meshes = []
    for shape in shapes:
        form, pose = _form(body, shape), _pose(shape)
        if form.tag != "mesh":
            _add_primitive(body, form, pose)
        elif file := packages.locate(form.get("filename", "")):
            meshes.append((file, _numbers(form, "scale", 1, 1, 1), pose))
        else:
            raise form.error(f"the mesh {form.get('filename')!r} was not found")
    return meshes


def _form(body: Any, shape: Element) -> Element:
    geometry = shape.child("geometry")
    if geometry is None or not len(geometry):
        raise shape.error(f"a shape of link {body.name!r} has no geometry")
    return geometry.children()[0]


def _add_shape(described: Description, body: Any, shape: Element, packages: Packages) -> None:
    form, pose = _form(body, shape), _pose(shape)
    if form.tag == "mesh":
        address = form.get("filename", "")
        file = packages.locate(address)
        vertices = hull_of_file(file, _numbers(form, "scale", 1, 1, 1)) if file else None
        if file is None or vertices is None:
            described.unread[body.name] = address
            return
        described.files.append(file)
        mesh = described.spec.add_mesh(name=str(len(described.files)), uservert=vertices.ravel())
        body.add_geom(type=_GEOM.mjGEOM_MESH, meshname=mesh.name, **pose)
    else:
        _add_primitive(body, form, pose)


def _add_primitive(body: Any, form: Element, pose: dict[str, Any]) -> None:
    if form.tag == "box":
        size = _numbers(form, "size", *[math.nan] * 3) / 2
    elif form.tag in ("sphere", "cylinder", "capsule"):
        length = 0 if form.tag == "sphere" else _numbers(form, "length", math.nan)[0]
        size = np.array([_numbers(form, "radius", math.nan)[0], length / 2, 0])
    else:
        raise form.error(f"link {body.name!r} has a <{form.tag}>, which is no shape of URDF")
    if (size < 0).any():
        raise form.error(f"the {form.tag} of link {body.name!r} has a negative size")
    kind = getattr(_GEOM, f"mjGEOM_{form.tag.upper()}")
    body.add_geom(type=kind, size=np.maximum(size, 1e-6), **pose)
