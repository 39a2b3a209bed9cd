"""A robot's names and frames, against which scenes and requests are read."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from cmax_domains._robots.chain import resting
from cmax_domains._robots.description import HINGE, SLIDE, Description
from cmax_domains._robots.reader import Choices, read
from cmax_domains._robots.roles import Roles
from cmax_domains.motion.entries import Entry
from cmax_domains.motion.scenes import RobotState, Written
from cmax_domains.motion.shapes import pose_of

_BASE = ""
"""Among a posture's transforms, that of the robot's root in the planning frame."""


class Posture(NamedTuple):
    """Where a robot's joints are, as far as anybody has said."""

    positions: dict[str, float]
    transforms: dict[str, RigidTransform]  # of floating and planar joints

    def then(self, later: "Posture") -> "Posture":
        """With what a later message says in place of what this one does."""
        return Posture(self.positions | later.positions, self.transforms | later.transforms)

    @property
    def base(self) -> RigidTransform:
        """The origin of the robot's file, in the planning frame."""
        return self.transforms[_BASE] if _BASE in self.transforms else RigidTransform.identity()

    @property
    def moved(self) -> tuple[tuple[str, tuple[float, ...]], ...]:
        """The other transforms, as `Choices` takes them."""
        return tuple(
            (name, (*pose.translation.tolist(), *pose.rotation.as_quat().tolist()))
            for name, pose in sorted(self.transforms.items())
            if name != _BASE and not np.array_equal(pose.as_matrix(), np.eye(4))
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Skeleton:
    """A robot without its shapes."""

    path: Path
    choices: Choices
    described: Description
    model: mujoco.MjModel

    @staticmethod
    def load(path: Path, choices: Choices) -> "Skeleton":
        """No mesh is opened."""
        return Skeleton(path, choices, *read(path, choices, shapes=False))

    @functools.cached_property
    def links(self) -> dict[str, int]:
        """Their numbers. A root that is called `world` is number 0."""
        return {self.model.body(number).name: number for number in range(self.model.nbody)}

    @functools.cached_property
    def joints(self) -> dict[str, int]:
        """The hinges and slides that follow no other, with the bodies that they move."""
        model = self.model
        joints = (model.joint(n) for n in np.flatnonzero(np.isin(model.jnt_type, (HINGE, SLIDE))))
        return {j.name: int(j.bodyid[0]) for j in joints if j.name not in self.described.couplings}

    def check_joints(self, what: str, joints: Mapping[str, Written]) -> None:
        """Refuses one that the robot lacks. Naming a fixed joint or a follower has no effect."""
        known = [*self.joints, *self.described.couplings]
        for name, joint in joints.items():
            if self.described.urdf_joints.get(name, ("",))[0] != "fixed":
                joint.name.one_of(known, "joint", lead=f"{what} names {name!r}, but ")

    def posture(self, state: RobotState) -> Posture:
        """Of a state whose names are all the robot's."""
        self.check_joints("the state", state.joints)
        positions = {name: joint.position.number() for name, joint in state.joints.items()}
        return Posture(positions, self._transforms(state.entry["multi_dof_joint_state"]))

    def link_poses(self, posture: Posture) -> Callable[[str], RigidTransform]:
        """Gives where a link is, in the frame of the robot's file."""

        @functools.cache
        def placed() -> mujoco.MjData:
            holds = [f"{n}={at}" for n, at in posture.positions.items() if n in self.joints]
            own = self.choices.hold
            holds += [own] if isinstance(own, str) else own
            choices = dataclasses.replace(self.choices, hold=holds, moved=posture.moved)
            robot = Skeleton.load(self.path, choices) if posture.moved else self
            data = mujoco.MjData(robot.model)
            roles = Roles(robot.described, robot.model, choices)
            data.qpos[:] = resting(robot.described, robot.model, roles, [])
            mujoco.mj_kinematics(robot.model, data)
            return data

        return lambda link: pose_of(placed().body(link).xpos, placed().body(link).xmat)

    def _transforms(self, message: Entry) -> dict[str, RigidTransform]:
        virtual = {
            name: kind for name, (kind, _) in self.described.semantics.virtual_joints.items()
        }
        kinds = {
            name: kind
            for name, (kind, _) in self.described.urdf_joints.items()
            if kind in ("floating", "planar")
        } | virtual
        transforms = message["transforms"].items()
        if len(transforms) == 1 and not message["joint_names"]:
            return {_BASE: transforms[0].pose()}
        found: dict[str, RigidTransform] = {}
        for written, transform in message.paired("joint_names", "transforms"):
            name, pose = written.text(), transform.pose()
            # With no SRDF to name the virtual joint, it is the one that the robot's file lacks.
            unnamed = not (virtual or name in kinds or name in self.joints or _BASE in found)
            kind = "floating" if unnamed else kinds[written.one_of(kinds, "multi-DOF joint")]
            if (key := _BASE if unnamed or name in virtual else name) in found:
                raise written.error(f"the joint {name!r} is repeated")
            found[key] = _as_joint(kind, pose)
            if not np.allclose(found[key].as_matrix(), pose.as_matrix(), atol=1e-6):
                transform.warn(f"{name!r} is a {kind} joint, and what it cannot do is ignored")
        return found


def _as_joint(kind: str, pose: RigidTransform) -> RigidTransform:
    if kind == "fixed":
        return RigidTransform.identity()
    if kind == "planar":
        *_, z, w = pose.rotation.as_quat()
        yaw = Rotation.from_euler("z", 2 * np.arctan2(z, w))
        return RigidTransform.from_components(pose.translation * [1, 1, 0], yaw)
    return pose
