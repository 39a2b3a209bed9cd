"""A serial arm: the bodies from the world to a tip, with each joint's range split into bins."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from cmax_domains.arm.files import read_robot

BINS = 10
MAX_JOINTS = 32
PR2 = Path(__file__).with_name("pr2.xml")
SUBSTEPS = 50
_TIMESTEP = 0.02
_SERVO_FREQUENCY = 10.0
_BRAKE = 1e6
_HINGE, _SLIDE, _BALL = (
    int(getattr(mujoco.mjtJoint, f"mjJNT_{n}")) for n in ("HINGE", "SLIDE", "BALL")
)


@dataclasses.dataclass(frozen=True)
class Arm:
    """A robot, and the part of it that leads to the tip."""

    robot: mujoco.MjModel
    bodies: list[int]
    joints: list[int]
    ranges: np.ndarray  # [joints, 2]: what is split into bins
    torque_limited: bool = False

    @staticmethod
    def pr2() -> "Arm":
        """The bundled arm."""
        robot = mujoco.MjModel.from_xml_string(PR2.read_text())
        arm = Arm._to_tip(robot, robot.body("tool").id, PR2)
        ranges = np.where(robot.jnt_limited[:, None], robot.jnt_user, arm.ranges)
        return dataclasses.replace(arm, ranges=ranges, torque_limited=True)

    @staticmethod
    def load(path: Path, tip: str | None) -> "Arm":
        """The arm in an MJCF or URDF file. Joints off the way to `tip` are dropped."""
        robot = read_robot(path)
        names = [robot.body(number).name for number in range(robot.nbody)]
        if not tip or tip not in names[1:]:
            valid = ", ".join(filter(None, names[1:]))
            raise ValueError(f"tip must name a body of {path}, got {tip!r}; choose from {valid}")
        return Arm._to_tip(robot, names.index(tip), path)

    @staticmethod
    def _to_tip(robot: mujoco.MjModel, tip: int, path: Path) -> "Arm":
        bodies = [tip]
        while parent := int(robot.body_parentid[bodies[0]]):
            bodies.insert(0, parent)
        on_chain = np.flatnonzero(np.isin(robot.jnt_bodyid, bodies))
        # A floating base is held where it stands.
        joints = [int(j) for j in on_chain if robot.jnt_type[j] in (_HINGE, _SLIDE, _BALL)]
        if not 1 <= len(joints) <= MAX_JOINTS:
            raise ValueError(
                f"tip has {len(joints)} joints before it; an arm has 1 to {MAX_JOINTS}"
            )
        return Arm(robot, bodies, joints, np.array([_range(robot, j, path) for j in joints]))

    def content(self) -> tuple[Any, ...]:
        """All that tells it from another arm, whichever files it came from."""
        compiled = np.empty(mujoco.mj_sizeModel(self.robot), np.uint8)
        mujoco.mj_saveModel(self.robot, None, compiled)
        return compiled, self.bodies, self.joints, self.ranges, self.torque_limited

    @property
    def joint_names(self) -> list[str]:
        """From the base outwards."""
        return [self.robot.joint(j).name or f"joint_{j}" for j in self.joints]

    @property
    def bin_widths(self) -> np.ndarray:
        """In radians or metres."""
        return np.diff(self.ranges)[:, 0] / BINS

    @property
    def first_centres(self) -> np.ndarray:
        """The position of each joint in its bin 0."""
        return self.ranges[:, 0] + self.bin_widths / 2

    def joint_number(self, name: str) -> int:
        """A joint's place in a state."""
        if name not in self.joint_names:
            valid = ", ".join(self.joint_names)
            raise ValueError(f"broken_joint must be one of {valid}; got {name!r}")
        return self.joint_names.index(name)

    def scene(self, locked: int | None = None) -> mujoco.MjModel:
        """The chain alone, gravity compensated, with a servo on each joint and a brake on one."""
        spec = mujoco.MjSpec()
        spec.compiler.degree = False
        spec.option.timestep = _TIMESTEP
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        spec.option.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
        body, robot = spec.worldbody, self.robot
        for source in map(robot.body, self.bodies):
            body = body.add_body(
                pos=source.pos, quat=source.quat, gravcomp=1, explicitinertial=True
            )
            body.mass, body.ipos = source.mass[0], source.ipos
            body.iquat, body.inertia = source.iquat, source.inertia
            for number, joint in enumerate(self.joints):
                if robot.jnt_bodyid[joint] == source.id:
                    self._add_joint(spec, body, number, number == locked)
        return spec.compile()

    def _add_joint(
        self, spec: mujoco.MjSpec, body: mujoco.MjsBody, number: int, locked: bool
    ) -> None:
        joint, name = self.robot.joint(self.joints[number]), f"joint_{number}"
        load = self._load(self.joints[number])
        body.add_joint(
            name=name,
            type=mujoco.mjtJoint(joint.type[0]),
            axis=joint.axis,
            pos=joint.pos,
            ref=joint.qpos0[0],
            armature=load / 2,  # the motor's own inertia keeps a folded arm's servos stable
            damping=_BRAKE * load * locked,
        )
        servo = spec.add_actuator(target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        inertia = 1.5 * load
        servo.set_to_position(kp=inertia * _SERVO_FREQUENCY**2, kv=2 * inertia * _SERVO_FREQUENCY)
        if self.torque_limited:
            servo.forcerange = self.robot.jnt_actfrcrange[joint.id]

    def _load(self, joint: int) -> float:
        """A bound on the inertia that a joint moves: that of the outstretched arm."""
        robot = self.robot
        carried = self.bodies[self.bodies.index(robot.jnt_bodyid[joint]) :]
        if robot.jnt_type[joint] == _SLIDE:
            return float(robot.body_mass[carried].sum())
        offsets = np.linalg.norm(robot.body_pos[carried[1:]], axis=1)
        reach = np.append(0, offsets.cumsum()) + np.linalg.norm(robot.body_ipos[carried], axis=1)
        return float(robot.body_mass[carried] @ reach**2 + robot.body_inertia[carried].max(1).sum())


def _range(robot: mujoco.MjModel, joint: int, path: Path) -> tuple[float, float]:
    """A joint's limits, cut to one turn."""
    kind, limited = robot.jnt_type[joint], robot.jnt_limited[joint]
    if kind == _BALL or (kind == _SLIDE and not limited):
        name = robot.joint(joint).name
        raise ValueError(f"{path}: joint {name!r} must be a hinge, or a slide with limits")
    low, high = robot.jnt_range[joint] if limited else (-math.pi, math.pi)
    excess = max(0.0, high - low - 2 * math.pi) if kind == _HINGE else 0.0
    return low + excess / 2, high - excess / 2
