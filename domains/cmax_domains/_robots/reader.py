"""One reader for URDF, xacro and MJCF."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import mujoco
import numpy as np
from numpy.polynomial import Polynomial
from scipy.spatial.transform import Rotation

from cmax_domains._robots import documents, mjcf, srdf, templates, urdf
from cmax_domains._robots.description import Description
from cmax_domains._robots.packages import Packages


@dataclasses.dataclass(frozen=True)
class Choices:
    """What the user adds to a file, as the flags of the same names give it."""

    hold: Sequence[str] = ()
    limit: Sequence[str] = ()
    packages: Sequence[Path] = ()
    xacro: Sequence[str] = ()
    srdf: Path | None = None
    moved: tuple[tuple[str, tuple[float, ...]], ...] = ()
    """A URDF's floating or planar joints, each with its translation and its x, y, z, w."""


def read(path: Path, choices: Choices, shapes: bool) -> tuple[Description, mujoco.MjModel]:
    """A robot and its compiled tree of bodies, or an error that names the file."""
    root, included = document(path, choices)
    if root.tag == "robot":
        described = urdf.describe(root, path, Packages(path, choices.packages) if shapes else None)
        _add_joints(root, described, choices)
    elif root.tag == "mujoco":
        described = mjcf.describe(root, path, shapes)
    else:
        raise ValueError(f"{path}: expected <robot> (URDF) or <mujoco> (MJCF), found <{root.tag}>")
    described.files[:0] = included
    if choices.srdf is not None:
        semantics, included = document(Path(choices.srdf), choices)
        srdf.read_exclusions(semantics, described)
        srdf.read_semantics(semantics, described)
        described.files += included
    with mjcf.naming(path):
        if root.tag == "mujoco":
            _refuse_reversed_ranges(described)
        model = described.spec.compile()
    if root.tag == "mujoco":
        _add_what_was_compiled(described, model)
    return described, model


def assignments(flag: str, texts: Sequence[str], bare: bool = False) -> dict[str, str]:
    """`NAME=VALUE` words as a dict. With `bare`, a name alone has an empty value."""
    found = {}
    for text in [texts] if isinstance(texts, str) else texts:
        name, equals, value = text.partition("=")
        if not (equals or bare):
            raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}")
        found[name.strip().removesuffix(":")] = value.strip()
    return found


def document(path: Path, choices: Choices) -> tuple[documents.Element, list[Path]]:
    """A file's root, expanded if it is a template, and the files that went into it."""
    root, packages = documents.read(path), Packages(path, choices.packages)
    if templates.is_template(root) or path.suffix.lower() == ".xacro":
        return templates.expand(path, packages, assignments("xacro", choices.xacro))
    return root, []


def _add_joints(root: documents.Element, described: Description, choices: Choices) -> None:
    for joint in root.children("joint"):
        child = joint.children("child")[0].attrib["link"]
        described.urdf_joints[joint.attrib["name"]] = joint.attrib["type"].strip().lower(), child
    for name, numbers in choices.moved:
        body = described.spec.body(described.urdf_joints[name][1])
        origin = Rotation.from_quat(body.quat, scalar_first=True)
        body.pos = body.pos + origin.apply(numbers[:3])
        body.quat = (origin * Rotation.from_quat(numbers[3:])).as_quat(scalar_first=True)


def _refuse_reversed_ranges(described: Description) -> None:
    """MuJoCo would take such a joint to have no limits at all."""
    for joint in described.spec.joints:
        low, high = joint.range
        if low > high and joint.limited != mujoco.mjtLimited.mjLIMITED_FALSE:
            described.unusable[joint.name] = (
                f"{described.path}: joint {joint.name!r} has a range from {low:g} down to {high:g}"
            )
            joint.limited = mujoco.mjtLimited.mjLIMITED_FALSE
        elif low == high != 0 and joint.limited != mujoco.mjtLimited.mjLIMITED_FALSE:
            joint.range = low, np.nextafter(high, np.inf)


def _add_what_was_compiled(described: Description, model: mujoco.MjModel) -> None:
    """Limits and couplings in radians, whatever unit and reference the file has."""
    joints = {model.joint(number).name: model.joint(number) for number in range(model.njnt)}
    for name, joint in joints.items():
        if joint.limited[0]:
            described.limits[name] = tuple(joint.range)
    for name, coupling in described.couplings.items():
        if missing := {name, coupling.leader} - {*joints, None}:
            raise ValueError(
                f"{described.path}: an equality names {missing.pop()!r}, which is no joint"
            )
        shift = Polynomial([-joints[coupling.leader].qpos0[0], 1] if coupling.leader else [0])
        position = coupling.position(shift) + joints[name].qpos0[0]
        described.couplings[name] = coupling._replace(position=position.trim())
