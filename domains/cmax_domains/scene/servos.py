"""A scene's servos, and the controls that hold them or move them by a stride.

MuJoCo numbers actuators, their controls and their outputs (lengths and forces) separately. A
`<pid>` has several controls, and an `<orientation>` has three outputs. A servo is one output.
"""

import dataclasses
from functools import cached_property
from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from cmax_domains._robots.description import HINGE, SLIDE
from cmax_domains.scene.feedback import Feedback, biases, lacks_servo, moments
from cmax_domains.scene.wheels import Base

_FIXED, _PID, _SO3 = (int(getattr(mujoco.mjtGain, f"mjGAIN_{n}")) for n in ("FIXED", "PID", "SO3"))
_SPRINGS = [int(mujoco.mjtBias.mjBIAS_AFFINE), int(mujoco.mjtBias.mjBIAS_SO3)]
_FILTERS = [int(mujoco.mjtDyn.mjDYN_FILTER), int(mujoco.mjtDyn.mjDYN_FILTEREXACT)]
_FOLLOWING = [int(mujoco.mjtDyn.mjDYN_NONE), int(mujoco.mjtDyn.mjDYN_PID), *_FILTERS]
"""The dynamics under which an actuator settles at its target."""


@dataclasses.dataclass(frozen=True, eq=False)
class Servos:
    """The outputs of the actuators that take a position as their target, or that we give one."""

    scene: mujoco.MjModel
    numbers: np.ndarray  # each one's actuator
    parts: np.ndarray  # which output of that actuator it is
    feedback: Feedback | None = None  # for the motors and velocity actuators among them
    base: Base | None = None

    @staticmethod
    def of(scene: mujoco.MjModel, motors: bool) -> "Servos":
        """There may be none. With `motors`, they need a `feedback` before they can move."""
        kinds = scene.actuator_gaintype
        servo = np.isin(kinds, (_FIXED, _SO3)) & (scene.actuator_gainprm[:, 0] > 0)
        servo |= (kinds == _PID) & (
            scene.actuator_ctrlspec & int(mujoco.mjtCtrlInput.mjINPUT_POS) > 0
        )
        servo &= np.isin(scene.actuator_biastype, _SPRINGS) & (scene.actuator_biasprm[:, 1] < 0)
        servo &= np.isin(scene.actuator_dyntype, _FOLLOWING)
        servo |= motors & lacks_servo(scene)
        found = [(n, k) for n in np.flatnonzero(servo) for k in range(scene.actuator_outnum[n])]
        numbers, parts = np.array(found, int).reshape(-1, 2).T
        return Servos(scene, numbers, parts)

    @property
    def ours(self) -> np.ndarray:
        """Whether each is a motor or a velocity actuator."""
        return lacks_servo(self.scene)[self.numbers]

    @property
    def rolling(self) -> np.ndarray:
        """Whether each drives the wheels of the base."""
        dofs = self.scene.jnt_dofadr[self.base.wheels] if self.base else []
        return moments(self.scene)[self.numbers][:, dofs].any(axis=1)

    @property
    def motions(self) -> np.ndarray:
        """`[motions, servos]`: one servo each, but wheels go together, to drive and to turn."""
        alone = np.eye(len(self.numbers))[~self.rolling]
        if self.base is None:
            return alone
        together = self.base.motions @ moments(self.scene)[self.numbers].T / self.gears
        return np.vstack([alone, together])

    @cached_property
    def springs(self) -> np.ndarray:
        """`[2, servos]`: the force at no control, and that for a unit of length."""
        offset, slope, _ = biases(self.scene)[self.numbers].T
        added = self.feedback.stiffness[self.numbers] * self.gains if self.feedback else 0
        return np.array([offset, slope - added])

    @property
    def outputs(self) -> np.ndarray:
        """Where each is in `actuator_length`."""
        return self.scene.actuator_outadr[self.numbers] + self.parts

    @property
    def inputs(self) -> np.ndarray:
        """Where each one's target is in `ctrl`."""
        return self.scene.actuator_ctrladr[self.numbers] + self.parts

    @property
    def joints(self) -> np.ndarray:
        """Each one's hinge or slide, or -1."""
        scene, targets = self.scene, self.scene.actuator_trnid[self.numbers, 0]
        on_joint = scene.actuator_trntype[self.numbers] == int(mujoco.mjtTrn.mjTRN_JOINT)
        on_joint[on_joint] = np.isin(scene.jnt_type[targets[on_joint]], (HINGE, SLIDE))
        return np.where(on_joint, targets, -1)

    @property
    def turns(self) -> np.ndarray:
        """Whether each one's position is an angle."""
        hinges = (self.joints >= 0) & (self.scene.jnt_type[self.joints] == HINGE)
        return hinges | (self.scene.actuator_gaintype[self.numbers] == _SO3)

    @property
    def gears(self) -> np.ndarray:
        """An actuator's length for a unit of its joint."""
        return np.where(self.joints >= 0, self.scene.actuator_gear[self.outputs, 0], 1)

    @property
    def gains(self) -> np.ndarray:
        """The force for a unit of control. A `<pid>` keeps its integral gain in `gainprm`."""
        scene, numbers = self.scene, self.numbers
        is_pid = scene.actuator_gaintype[numbers] == _PID
        return np.where(
            is_pid, -scene.actuator_biasprm[numbers, 1], scene.actuator_gainprm[numbers, 0]
        )

    @property
    def ranges(self) -> np.ndarray:
        """`[servos, 2]`: the lowest and the highest position that each can be sent to."""
        scene = self.scene
        offset, slope = self.springs
        limited = scene.actuator_ctrllimited[self.inputs].astype(bool)
        limited &= ~self._by_quaternion & ~self.ours
        controls = np.where(limited, scene.actuator_ctrlrange[self.inputs].T, [[-np.inf], [np.inf]])
        return np.sort(-(self.gains * controls + offset) / (slope * self.gears), axis=0).T

    @property
    def names(self) -> list[str]:
        """The actuator's name, or else that of what it pulls on, or else its number."""
        scene, names = self.scene, []
        pulled = {"JOINT": scene.joint, "TENDON": scene.tendon, "SITE": scene.site}
        for number, part in zip(self.numbers, self.parts, strict=True):
            kind = mujoco.mjtTrn(scene.actuator_trntype[number]).name.removeprefix("mjTRN_")
            name = actuator_name(scene, number)
            if not name and kind in pulled:
                name = pulled[kind](scene.actuator_trnid[number, 0]).name
            axis = f".{'xyz'[part]}" * int(scene.actuator_outnum[number] > 1)
            names.append(f"{name or number}{axis}")
        return names

    @property
    def _by_quaternion(self) -> np.ndarray:
        scene = self.scene
        return (scene.actuator_gaintype[self.numbers] == _SO3) & (
            scene.actuator_ctrlspec[self.numbers] == int(mujoco.mjtCtrlChart.mjCHART_QUAT)
        )

    def lagging_targets(self) -> tuple[np.ndarray, np.ndarray]:
        """Where in `act` a filtered or rate-limited target is, and where in `ctrl` its source."""
        scene, kinds = self.scene, self.scene.actuator_dyntype[self.numbers]
        slewed = (kinds == int(mujoco.mjtDyn.mjDYN_PID)) & (
            scene.actuator_dynprm[self.numbers, 1] > 0
        )
        lags = slewed | np.isin(kinds, _FILTERS)
        return (scene.actuator_actadr[self.numbers] + self.parts)[lags], self.inputs[lags]

    def delayed(self) -> np.ndarray:
        """The actuators, servos or not, that keep a history of their controls."""
        return np.flatnonzero(self.scene.actuator_history[:, 0])

    def integrating(self) -> np.ndarray:
        """The actuators among the servos that are a `<pid>` with an integral gain."""
        scene, numbers = self.scene, self.numbers
        is_pid = scene.actuator_gaintype[numbers] == _PID
        return numbers[is_pid & (scene.actuator_gainprm[numbers, 0] > 0)]

    def positions(self, data: Any) -> Any:
        """`[..., servos]`, from the data of either engine."""
        return data.actuator_length[..., self.outputs] / self.gears

    def joint_loads(self, data: Any) -> Any:
        """`[..., nv]`: what gravity and springs leave for the actuators to bear."""
        compensated = self.scene.jnt_actgravcomp[self.scene.dof_jntid].astype(float)
        return data.qfrc_bias - data.qfrc_passive - data.qfrc_gravcomp * compensated

    def controls(self, data: Any, shifts: Any) -> Any:
        """The controls that move each servo by `shifts[..., servos]` from where `data` has it.

        A servo on a joint sags under that joint's load, and its target makes up for that. Any other
        load needs a trim among the shifts. Works on NumPy's arrays and on JAX's.
        A `feedback` has yet to be applied to the result.
        """
        scene, dofs = self.scene, self.scene.jnt_dofadr[self.joints]
        forces = self.joint_loads(data)[..., dofs] * ((self.joints >= 0) / self.gears)
        offset, slope = self.springs
        wanted = data.actuator_length[..., self.outputs] + shifts * self.gears
        own = (forces - offset - slope * wanted) / self.gains
        owners = np.repeat(np.arange(scene.nactuator), scene.actuator_ctrlnum)
        others = (scene.key_ctrl[0] if scene.nkey else 0) * ~np.isin(owners, self.numbers)
        controls = (own[..., None] * np.eye(scene.nu)[self.inputs]).sum(axis=-2) + others
        for first in self.inputs[self._by_quaternion & (self.parts == 0)]:  # never in MJX
            turn = Rotation.from_rotvec(np.nan_to_num(controls[..., first : first + 3]))
            controls[..., first : first + 4] = np.roll(turn.as_quat(), 1, axis=-1)
        return controls


def actuator_name(scene: mujoco.MjModel, number: int) -> str:
    """Empty if it has none."""
    return mujoco.mj_id2name(scene, mujoco.mjtObj.mjOBJ_ACTUATOR, number) or ""
