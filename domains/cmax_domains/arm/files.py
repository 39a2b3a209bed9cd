"""Reads a robot's MJCF or URDF for its links and joints alone. Meshes are never opened."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree

import mujoco

MAX_FILE_BYTES = 2**24
_LEAST_MASS, _LEAST_INERTIA = 0.1, 1e-4
_URDF_JOINT_PARTS = ("origin", "parent", "child", "axis", "limit")
_NOT_KINEMATICS = """
    keys actuators sensors equalities pairs excludes tendons flexes skins tuples geoms sites
    cameras lights meshes hfields materials textures
    """.split()


def read_robot(path: Path) -> mujoco.MjModel:
    """The robot's tree of bodies, or an error that names the file."""
    root = _parse(path)
    try:
        if root.tag == "robot":
            spec = mujoco.MjSpec.from_string(ElementTree.tostring(_bare_urdf(root), "unicode"))
        elif root.tag == "mujoco":
            spec = _bare_mjcf(root, path.parent)
        else:
            raise ValueError(f"expected <robot> (URDF) or <mujoco> (MJCF), found <{root.tag}>")
        compiler = spec.compiler
        compiler.fusestatic = False  # a tool frame is usually a fixed link
        compiler.balanceinertia, compiler.inertiafromgeom = True, 0
        compiler.boundmass, compiler.boundinertia = _LEAST_MASS, _LEAST_INERTIA
        return spec.compile()
    except ValueError as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from error


def _parse(path: Path) -> ElementTree.Element:
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise ValueError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES} bytes")
    # Editors change a file's encoding without changing its declaration, so the bytes decide.
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    text = re.sub(r"<\?xml\s[^>]*\?>", "", text, count=1)
    if re.search(r"<xacro:", re.sub(r"<!--.*?-->", "", text, flags=re.DOTALL)):
        raise ValueError(f"{path}: this is a xacro template; run xacro on it to get the URDF")
    # Gazebo's extensions often use prefixes that nothing declares.
    text = re.sub(r"(</?\w+):", r"\1-", text)
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"{path}:{error.position[0]}: not valid XML: {error}") from error


def _bare_urdf(robot: ElementTree.Element) -> ElementTree.Element:
    """Links and joints with nothing that MuJoCo might reject."""
    bare = ElementTree.Element("robot", name="robot")
    for link in robot.findall("link"):
        kept = ElementTree.SubElement(bare, "link", name=link.get("name", ""))
        mass = link.find("inertial/mass")
        if mass is not None and float(mass.get("value", 0)) > 0:
            # Real files hold inertias that no body can have, and servos with gravity compensated
            # hardly feel them, so each link becomes a small ball.
            inertial = ElementTree.SubElement(kept, "inertial")
            inertial.extend([mass, *link.findall("inertial/origin")])
            moment = str(0.002 * float(mass.get("value", 0)))
            products = dict.fromkeys(("ixy", "ixz", "iyz"), "0")
            ElementTree.SubElement(
                inertial, "inertia", products, ixx=moment, iyy=moment, izz=moment
            )
    for joint in robot.findall("joint"):
        kind = joint.get("type", "").strip().lower()
        if kind in ("floating", "planar") or joint.find("mimic") is not None:
            kind = "fixed"
        kept = ElementTree.SubElement(bare, "joint", name=joint.get("name", ""), type=kind)
        kept.extend(part for part in joint if part.tag in _URDF_JOINT_PARTS)
        for limit in kept.findall("limit"):
            limit.attrib.pop("effort", None)
            if kind not in ("revolute", "prismatic"):
                kept.remove(limit)
    return bare


def _bare_mjcf(root: ElementTree.Element, folder: Path) -> mujoco.MjSpec:
    _inline_includes(root, folder, set())
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, "unicode"))
    for kind in _NOT_KINEMATICS:
        for element in getattr(spec, kind):
            spec.delete(element)
    return spec


def _inline_includes(element: ElementTree.Element, folder: Path, seen: set[Path]) -> None:
    position = 0
    while position < len(element):
        child = element[position]
        if child.tag != "include":
            _inline_includes(child, folder, seen)
            position += 1
            continue
        path = (folder / child.get("file", "")).resolve()
        if path in seen:
            raise ValueError(f"{path.name} is included twice")
        seen.add(path)
        element[position : position + 1] = list(_parse(path))
