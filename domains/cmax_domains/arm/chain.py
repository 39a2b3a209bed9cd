"""A serial arm: the bodies from the world to a tip, with each joint's range split into bins."""

import dataclasses
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from cmax_domains._robots.chain import Chain
from cmax_domains._robots.description import SLIDE
from cmax_domains._robots.reader import Choices

BINS = 10
PR2 = Path(__file__).with_name("pr2.xml")
SUBSTEPS = 50
_TIMESTEP = 0.02
_SERVO_FREQUENCY = 10.0
_BRAKE = 1e6


@dataclasses.dataclass(frozen=True)
class Arm:
    """A robot, and the part of it that leads to the tip."""

    robot: mujoco.MjModel
    bodies: list[int]
    joints: list[int]
    ranges: np.ndarray  # [joints, 2]: what is split into bins
    torque_limited: bool = False
    chain: Chain = dataclasses.field(kw_only=True)

    @staticmethod
    def pr2() -> "Arm":
        """The bundled arm."""
        arm, robot = Arm.load(PR2, "tool"), mujoco.MjModel.from_xml_string(PR2.read_text())
        ranges = np.where(robot.jnt_limited[:, None], robot.jnt_user, arm.ranges)
        return dataclasses.replace(arm, robot=robot, ranges=ranges, torque_limited=True)

    @staticmethod
    def load(path: Path, tip: str | None, choices: Choices | None = None) -> "Arm":
        """The arm in an MJCF, URDF or xacro file. Joints that do not move `tip` are dropped."""
        chain = Chain.load(Path(path), tip, choices or Choices())
        return Arm(chain.model, chain.bodies, chain.joints, chain.one_turn, chain=chain)

    def content(self) -> tuple[Any, ...]:
        """All that tells it from another arm, whichever files it came from."""
        return self.chain.content(), self.ranges, self.torque_limited

    @property
    def joint_names(self) -> list[str]:
        """From the base outwards."""
        return self.chain.names

    @property
    def scene_joints(self) -> list[int]:
        """The robot's joints that `scene` has, in order: the planned ones and their followers."""
        on_chain = [j for j in sorted(self.chain.moving) if self.robot.jnt_bodyid[j] in self.bodies]
        return [j for j in self.joints if j not in on_chain] + on_chain

    def scene_qpos(self, positions: Any) -> Any:
        """The positions of the scene's joints, given those of the planned ones."""
        return [
            sum(float(c) * positions[number] ** k for k, c in enumerate(position.coef) if c)
            for number, position in map(self.chain.moving.__getitem__, self.scene_joints)
        ]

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
        return self.chain.joint_number(name)

    def scene(self, locked: int | None = None) -> mujoco.MjModel:
        """The chain alone, gravity compensated, with a servo on each joint and a brake on one."""
        spec = mujoco.MjSpec()
        spec.compiler.degree = False
        spec.option.timestep = _TIMESTEP
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        spec.option.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
        robot, rest, joints = self.robot, self.chain.at_rest(), self.scene_joints
        dead = None if locked is None else self.joints[locked]
        # A joint off the chain that one on it follows gets a body of its own.
        aside = [robot.jnt_bodyid[j] for j in joints if robot.jnt_bodyid[j] not in self.bodies]
        for branch in (*([number] for number in dict.fromkeys(aside)), self.bodies):
            body, origin, turn = spec.worldbody, np.zeros(3), Rotation.identity()
            for source in map(robot.body, branch):
                here = Rotation.from_quat(np.roll(rest.xquat[source.id], -1))
                body = body.add_body(
                    pos=turn.inv().apply(rest.xpos[source.id] - origin),
                    quat=np.roll((turn.inv() * here).as_quat(), 1),
                    gravcomp=1,
                    explicitinertial=True,
                )
                origin, turn = rest.xpos[source.id], here
                body.mass, body.ipos = source.mass[0], source.ipos
                body.iquat, body.inertia = source.iquat, source.inertia
                for joint in (j for j in joints if robot.jnt_bodyid[j] == source.id):
                    place = turn.inv().apply([rest.xaxis[joint], rest.xanchor[joint] - origin])
                    self._add_joint(spec, body, joint, place, joint == dead)
        if self.chain.tip.any():
            body.add_body(pos=self.chain.tip)
        return spec.compile()

    def _add_joint(
        self,
        spec: mujoco.MjSpec,
        body: mujoco.MjsBody,
        number: int,
        place: np.ndarray,
        locked: bool,
    ) -> None:
        joint, name = self.robot.joint(number), f"joint_{self.scene_joints.index(number)}"
        load = self._load(number)
        body.add_joint(
            name=name,
            type=mujoco.mjtJoint(joint.type[0]),
            axis=place[0],
            pos=place[1],
            ref=self.chain.rest[joint.qposadr[0]],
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
        robot, body = self.robot, int(self.robot.jnt_bodyid[joint])
        carried = self.bodies[self.bodies.index(body) :] if body in self.bodies else [body]
        if robot.jnt_type[joint] == SLIDE:
            return float(robot.body_mass[carried].sum())
        offsets = np.linalg.norm(robot.body_pos[carried[1:]], axis=1)
        reach = np.append(0, offsets.cumsum()) + np.linalg.norm(robot.body_ipos[carried], axis=1)
        return float(robot.body_mass[carried] @ reach**2 + robot.body_inertia[carried].max(1).sum())
