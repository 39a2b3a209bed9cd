"""What a robot's file says, whichever format it has."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np
from numpy.polynomial import Polynomial

FREE, BALL, SLIDE, HINGE = (
    int(getattr(mujoco.mjtJoint, f"mjJNT_{name}")) for name in ("FREE", "BALL", "SLIDE", "HINGE")
)
LEAST_MASS, LEAST_INERTIA = 0.1, 1e-4
STAND_IN = [0.0, 0, 0, 1e-3, 0, 0, 0, 1e-3, 0, 0, 0, 1e-3]
"""The vertices that take the place of a mesh that was not read."""


class Coupling(NamedTuple):
    """A joint's position as a function of another's, or a constant if there is no leader."""

    leader: str | None
    position: Polynomial


class Tie(NamedTuple):
    """A constraint that no serial chain can honour, on some joints or between two bodies."""

    what: str
    joints: tuple[str, ...] = ()
    bodies: tuple[str, ...] = ()


class Group(NamedTuple):
    """A planning group of an SRDF."""

    joints: list[str]
    tip: str | None  # the link that a pose is for, if the group has only one
    has_chain: bool  # whether it, or a group in it, is written as a <chain>


@dataclasses.dataclass
class Semantics:
    """What an SRDF adds to a robot, besides the pairs of links that are not checked."""

    groups: dict[str, Group] = dataclasses.field(default_factory=dict)
    states: dict[str, dict[str, dict[str, str]]] = dataclasses.field(default_factory=dict)
    """By a state's name, then its group, then the joint."""
    passive: set[str] = dataclasses.field(default_factory=set)
    virtual_joints: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    """Each has its type and its parent frame."""
    unchecked_links: set[str] = dataclasses.field(default_factory=set)  # against anything
    checked_pairs: set[frozenset[str]] = dataclasses.field(default_factory=set)  # the exceptions


@dataclasses.dataclass
class Description:
    """A tree of named bodies and joints, and what MuJoCo's model of it does not hold."""

    path: Path
    spec: mujoco.MjSpec
    files: list[Path] = dataclasses.field(default_factory=list)  # others that were read
    limits: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    soft_limits: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    speeds: dict[str, float] = dataclasses.field(default_factory=dict)
    posture: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # a keyframe's qpos
    excluded: set[frozenset[str]] = dataclasses.field(default_factory=set)  # pairs of bodies
    semantics: Semantics = dataclasses.field(default_factory=Semantics)
    urdf_joints: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    """The type and the child link of each, even of a fixed one, which the model lacks."""
    couplings: dict[str, Coupling] = dataclasses.field(default_factory=dict)
    unusable: dict[str, str] = dataclasses.field(default_factory=dict)  # a joint, and why
    ties: list[Tie] = dataclasses.field(default_factory=list)
    base_joints: set[str] = dataclasses.field(default_factory=set)  # held unless they are bounded
    unread: dict[str, str] = dataclasses.field(default_factory=dict)  # a body, and its lost mesh
    ignored: list[str] = dataclasses.field(default_factory=list)  # what has no part in the model

    def __getstate__(self) -> dict[str, object]:
        """MuJoCo cannot pickle a spec, and a domain needs it only while it is being built."""
        return vars(self) | {"spec": None}
