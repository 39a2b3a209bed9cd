"""A scene's position actuators, and the controls that hold them or move them by a stride."""

import dataclasses
from typing import Any

import mujoco
import numpy as np

from cmax_domains._robots.description import HINGE, SLIDE

_PLAIN = [
    int(getattr(mujoco.mjtDyn, f"mjDYN_{name}")) for name in ("NONE", "FILTER", "FILTEREXACT")
]


@dataclasses.dataclass(frozen=True, eq=False)
class Servos:
    """The actuators whose force falls as their length grows."""

    scene: mujoco.MjModel
    numbers: np.ndarray
    joints: np.ndarray  # each one's hinge or slide, or -1

    @staticmethod
    def of(scene: mujoco.MjModel, flag: str) -> "Servos":
        """Those of the scene that `flag` names."""
        servo = (scene.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED)) & (
            scene.actuator_gainprm[:, 0] > 0
        )
        servo &= (scene.actuator_biastype == int(mujoco.mjtBias.mjBIAS_AFFINE)) & (
            scene.actuator_biasprm[:, 1] < 0
        )
        numbers = np.flatnonzero(servo & np.isin(scene.actuator_dyntype, _PLAIN))
        if not len(numbers):
            raise ValueError(
                f"{flag} has no position actuator: add a <position> for each joint that is to move"
            )
        targets = scene.actuator_trnid[numbers, 0]
        on_joint = scene.actuator_trntype[numbers] == int(mujoco.mjtTrn.mjTRN_JOINT)
        on_joint[on_joint] = np.isin(scene.jnt_type[targets[on_joint]], (HINGE, SLIDE))
        return Servos(scene, numbers, np.where(on_joint, targets, -1))

    @property
    def gears(self) -> np.ndarray:
        """An actuator's length for a unit of its joint."""
        return np.where(self.joints >= 0, self.scene.actuator_gear[self.numbers, 0], 1)

    def controls(self, lengths: Any, loads: Any, shifts: Any) -> Any:
        """The controls that move each servo by `shifts[..., servos]` from where it is.

        A servo sags under its share of `loads[..., nv]`. Unless its target makes up for that, it
        sinks a little with every move. Works on NumPy's arrays and on JAX's.
        """
        scene, dofs = self.scene, self.scene.jnt_dofadr[self.joints]
        forces = loads[..., dofs] * ((self.joints >= 0) / self.gears)
        offset, slope = scene.actuator_biasprm[self.numbers, :2].T
        wanted = lengths[..., self.numbers] + shifts * self.gears
        own = (forces - offset - slope * wanted) / scene.actuator_gainprm[self.numbers, 0]
        places = np.eye(scene.nu)[self.numbers]
        others = (scene.key_ctrl[0] if scene.nkey else 0) * (1 - places.sum(axis=0))
        return (own[..., None] * places).sum(axis=-2) + others
