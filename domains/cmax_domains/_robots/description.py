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
    groups: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # an SRDF's, of joints
    tips: dict[str, str] = dataclasses.field(default_factory=dict)  # of a group that is a chain
    couplings: dict[str, Coupling] = dataclasses.field(default_factory=dict)
    unusable: dict[str, str] = dataclasses.field(default_factory=dict)  # a joint, and why
    ties: list[Tie] = dataclasses.field(default_factory=list)
    base_joints: set[str] = dataclasses.field(default_factory=set)  # held unless they are bounded
    unread: dict[str, str] = dataclasses.field(default_factory=dict)  # a body, and its lost mesh
    ignored: list[str] = dataclasses.field(default_factory=list)  # what has no part in the model

    def __getstate__(self) -> dict[str, object]:
        """MuJoCo cannot pickle a spec, and a domain needs it only while it is being built."""
        return vars(self) | {"spec": None}
