"""The servo that we put round a `<motor>` or a `<velocity>` actuator, which have none of their own.

It is a PD controller that sets the actuator's control before every step of the simulator.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import mujoco
import numpy as np

from cmax_domains._robots.description import HINGE, SLIDE

_RATE = 12.0
"""Per second, the fastest that an error decays. A quicker robot would kick what it pushes."""
_DAMPING = 0.7
"""The share of its speed that damping may take off in one step. Above 2 it would be unstable."""
_BRAKING = 1.5  # times √(acceleration / stride). Above 2, a saturated motor overshoots
_RINGING = 3.0  # damping over inertia and rate. At 4, it is critically damped
_STEPS = 5  # the fewest in the time constant
_POSES = 16  # in which the inertia is measured
_ON_JOINT = int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)


class Feedback(NamedTuple):
    """Gains that are sized from the model, and used in the world as they are."""

    stiffness: np.ndarray  # [actuators]: the control for a unit of length
    damping: np.ndarray  # and that for a unit of speed

    @staticmethod
    def of(
        scene: mujoco.MjModel, qpos: np.ndarray, strides: np.ndarray, carried: np.ndarray
    ) -> "Feedback":
        """The stiffest that is stable, and that stops in time after `strides[actuators]` of length.

        `carried[nv]` is inertia that comes through contacts, and so is not in the mass matrix.
        """
        numbers, step = np.flatnonzero(lacks_servo(scene)), scene.opt.timestep
        moment, gains = moments(scene)[numbers], scene.actuator_gainprm[numbers, 0]
        alone, inertia, mobility = np.linalg.pinv(moment), np.zeros(len(numbers)), 0.0
        for mass in _mass_matrices(scene, qpos):
            inertia = np.maximum(inertia, np.diag(alone.T @ (mass + np.diag(carried)) @ alone))
            response = moment @ np.linalg.solve(mass, moment.T)
            own = np.diag(response)
            # Joints that drag each other along have a mode that is lighter than any one of them.
            coupling = np.linalg.eigvalsh(response / np.sqrt(np.outer(own, own))).max()
            mobility = np.maximum(mobility, own * coupling)
        built_in = -biases(scene)[numbers, 2]
        added = np.maximum(0, _DAMPING / (mobility * step) - built_in)
        damping = added + built_in + scene.dof_damping @ alone**2
        rate = np.minimum(
            _BRAKING * np.sqrt(strengths(scene)[numbers] / (inertia * strides[numbers])),
            np.minimum(damping / (_RINGING * inertia), min(_RATE, 1 / (_STEPS * step))),
        )
        every = np.eye(scene.nactuator)[numbers]
        return Feedback(damping * rate / gains @ every, added / gains @ every)

    def controller(self, scene: mujoco.MjModel) -> Callable[[Any, Any, Any], Any]:
        """`(what Servos.controls gave, qpos, qvel) -> ctrl`, for NumPy's arrays or JAX's."""
        moment, inputs = moments(scene), np.eye(scene.nu)[scene.actuator_ctrladr]
        addresses = np.eye(scene.nq)[scene.jnt_qposadr[scene.dof_jntid]]
        by_qpos = (moment @ addresses).T * self.stiffness @ inputs
        by_qvel = moment.T * self.damping @ inputs
        limited = scene.actuator_ctrllimited.astype(bool) & by_qpos.any(axis=0)
        low, high = np.where(limited, scene.actuator_ctrlrange.T, [[-np.inf], [np.inf]])
        return lambda aims, qpos, qvel: (aims - qpos @ by_qpos - qvel @ by_qvel).clip(low, high)


def lacks_servo(scene: mujoco.MjModel) -> np.ndarray:
    """Which actuators take a force or a speed, at once, on a hinge, a slide or a fixed tendon."""
    return (
        (scene.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED))
        & (scene.actuator_gainprm[:, 0] > 0)
        & (scene.actuator_biastype <= int(mujoco.mjtBias.mjBIAS_AFFINE))
        & (biases(scene)[:, 1] == 0)
        & (scene.actuator_dyntype == int(mujoco.mjtDyn.mjDYN_NONE))
        & (scene.actuator_history[:, 0] == 0)
        & moments(scene).any(axis=1)
    )


def moments(scene: mujoco.MjModel) -> np.ndarray:
    """`[actuators, nv]`: each one's length for a unit of each joint, or zeros if that varies."""
    found = np.zeros((scene.nactuator, scene.nv))
    for number, (target, _) in enumerate(scene.actuator_trnid):
        kind, gear = (
            scene.actuator_trntype[number],
            scene.actuator_gear[scene.actuator_outadr[number], 0],
        )
        if kind in _ON_JOINT and scene.jnt_type[target] in (HINGE, SLIDE):
            found[number, scene.jnt_dofadr[target]] = gear
        elif kind == int(mujoco.mjtTrn.mjTRN_TENDON):
            wraps = scene.tendon_adr[target] + np.arange(scene.tendon_num[target])
            wraps = wraps[scene.wrap_type[wraps] == int(mujoco.mjtWrap.mjWRAP_JOINT)]
            found[number, scene.jnt_dofadr[scene.wrap_objid[wraps]]] = gear * scene.wrap_prm[wraps]
    return found


def biases(scene: mujoco.MjModel) -> np.ndarray:
    """`[actuators, 3]`: the force at no control, and that for a unit of length and of speed."""
    has_bias = scene.actuator_biastype != int(mujoco.mjtBias.mjBIAS_NONE)
    return np.where(has_bias[:, None], scene.actuator_biasprm[:, :3], 0)


def strengths(scene: mujoco.MjModel) -> np.ndarray:
    """The most force of each actuator at rest. Only a motor's control range bounds its force."""
    controls = scene.actuator_ctrladr
    by_control = (
        np.abs(scene.actuator_ctrlrange[controls]).max(axis=1) * scene.actuator_gainprm[:, 0]
    )
    bounded = scene.actuator_ctrllimited[controls].astype(bool) & lacks_servo(scene)
    by_force = np.abs(scene.actuator_forcerange).max(axis=1)
    return np.minimum(
        np.where(bounded, by_control, np.inf),
        np.where(scene.actuator_forcelimited, by_force, np.inf),
    )


def _mass_matrices(scene: mujoco.MjModel, qpos: np.ndarray) -> np.ndarray:
    """In this pose, and with the hinges turned at random."""
    data, random = mujoco.MjData(scene), np.random.default_rng(0)
    hinges, found = scene.jnt_type == HINGE, np.zeros((_POSES, scene.nv, scene.nv))
    low, high = np.where(scene.jnt_limited[hinges], scene.jnt_range[hinges].T, [[-np.pi], [np.pi]])
    data.qpos = qpos
    for mass in found:
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_tendon, mujoco.mj_makeM):
            stage(scene, data)
        for column, unit in zip(mass, np.eye(scene.nv), strict=True):
            mujoco.mj_mulM(scene, data, column, unit)
        data.qpos[scene.jnt_qposadr[hinges]] = random.uniform(low, high)
    return found
