"""The PR2 arm's pose in each cell, and the torques that hold it there."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains._physics import mjx
from cmax_domains.arm.chain import PR2

SIDE = 20
CELLS = np.indices((SIDE,) * 3, np.int32).reshape(3, -1).T
ORIGIN, SPACING = np.array([0.31, -0.20, -0.16]), np.array([0.01, 0.02, 0.025])
_SHOULDER, _UPPER_ARM, _FOREARM = 0.1, 0.4, 0.321


def loaded_arm(payload: float) -> mujoco.MjModel:
    """The arm with a point mass at its tool."""
    spec = mujoco.MjSpec.from_string(PR2.read_text())
    tool = spec.body("tool")
    tool.explicitinertial, tool.mass, tool.ipos, tool.inertia = True, payload, [0] * 3, [1e-6] * 3
    return spec.compile()


def poses(wrists: np.ndarray) -> np.ndarray:
    """Angles `[n, 7]` for wrists `[n, 3]`: no upper arm roll, elbow down, gripper along +x."""
    x, y, z = wrists.T
    pan, outwards = np.arctan2(y, x), np.hypot(x, y) - _SHOULDER
    cosine = (outwards**2 + z**2 - _UPPER_ARM**2 - _FOREARM**2) / (2 * _UPPER_ARM * _FOREARM)
    elbow = -np.arccos(cosine)
    droop = np.arctan2(_FOREARM * np.sin(-elbow), _UPPER_ARM + _FOREARM * cosine)
    lift = droop - np.arctan2(z, outwards)
    # The world's +x as the forearm sees it, which the wrist has to point along.
    pitch = lift + elbow
    along, left, up = np.cos(pan) * np.cos(pitch), -np.sin(pan), np.cos(pan) * np.sin(pitch)
    roll = np.arctan2(-left, up)
    return np.column_stack([pan, lift, 0 * pan, elbow, roll, -np.arccos(along), -roll])


def within_limits(scene: mujoco.MjModel, angles: np.ndarray) -> np.ndarray:
    """Which poses `[n, 7]` the joints can take."""
    low, high = scene.jnt_range.T
    return ((scene.jnt_limited == 0) | ((low <= angles) & (angles <= high))).all(axis=1)


def holding_torques(scene: mujoco.MjModel, angles: np.ndarray) -> np.ndarray:
    """The torques `[n, 7]` that hold poses still against gravity, from MJX."""
    model, data = mjx.put_model(scene), mjx.make_data(scene)

    def torques(qpos: jax.Array) -> jax.Array:
        placed = mjx.com_pos(model, mjx.kinematics(model, data.replace(qpos=qpos)))
        return mjx.rne(model, mjx.com_vel(model, placed)).qfrc_bias

    with jax.default_matmul_precision("highest"):
        return np.array(jax.jit(jax.vmap(cx.fuse(torques)))(jnp.asarray(angles)))
