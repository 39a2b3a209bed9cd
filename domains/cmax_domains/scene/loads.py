"""Finds the loads on servos by trying, since a load may come by any way through a scene.

Every move aims each servo from where it is, so one that sags would sink with every move. Its
*trim* is what must be added to its target for it to stay. Its *drift* is how far it goes in a
trial in which every servo is told to stay.
"""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

from cmax_domains._robots.description import SLIDE
from cmax_domains.scene.feedback import moments
from cmax_domains.scene.servos import Servos

STILL = 2e-5
"""A drift, in metres or radians, that adds up to less than a centimetre in 400 moves."""
LEAST_RESPONSE = 1 / 3
"""A servo that follows less than this share of a nudge is pressed on something, and not loaded."""
_START_TRIALS = 16  # enough to lift a servo that sags many times its height above the floor
_CURED = 0.1  # the share of its drift that a servo may keep, for its first trim to count


def corrected(trims: Any, drifts: Any, nudged_drifts: Any, xp: Any = np) -> Any:
    """Better trims, from the drifts with `trims` and with `trims - drifts`: a secant step.

    A wall that pushes a servo back also makes it drift. A trim for that would press ever harder.
    """
    drifting = xp.abs(drifts) > STILL
    response = 1 - nudged_drifts / xp.where(drifting, drifts, 1)
    loaded = drifting & (response > LEAST_RESPONSE)
    return trims - xp.where(loaded, drifts / xp.where(loaded, response, 1), 0)


def first_trims(drifts_with: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """Those that hold a pose, found with no guess to begin from."""
    trims = np.zeros(count)
    first = drifts = drifts_with(trims)
    for _ in range(_START_TRIALS):
        if not (np.abs(drifts) > STILL).any():
            break
        trims = trims - drifts
        drifts = drifts_with(trims)
    return np.where(np.abs(drifts) <= max(STILL, _CURED * np.abs(first).max()), trims, 0)


def legs(servos: Servos, qpos: np.ndarray) -> np.ndarray:
    """The servos on joints that can lift a robot whose weight is borne by what it stands on."""
    scene, joints, data = servos.scene, servos.joints, mujoco.MjData(servos.scene)
    data.qpos = qpos
    mujoco.mj_forward(scene, data)
    falling = ~moments(scene).any(axis=0) & ~np.isclose(servos.joint_loads(data), 0)
    stands = np.isin(scene.dof_treeid[scene.jnt_dofadr[joints]], scene.dof_treeid[falling])
    upright = np.abs(data.xaxis[joints, 2])
    lifts = np.where(scene.jnt_type[joints] == SLIDE, upright > 0.1, upright < 0.9)
    return np.flatnonzero((joints >= 0) & stands & lifts & ~servos.rolling)


def may_be_loaded(servos: Servos, qpos: np.ndarray, sideways: bool) -> bool:
    """Whether a servo may ever bear more than `Servos.controls` makes up for.

    A loose body can weigh on a servo that lifts. `sideways` also counts one that rolls against it.
    """
    scene, joints = servos.scene, servos.joints
    if scene.neq or scene.ntendon or (joints < 0).any() or len({*joints}) < scene.nactuator:
        return True
    dofs = scene.jnt_dofadr[joints]
    if np.isin(scene.dof_treeid, scene.dof_treeid[dofs]).sum() > len(dofs):
        return True  # the robot has a joint with no servo, such as a free base
    if len(dofs) == scene.nv:
        return False
    data = mujoco.MjData(scene)
    data.qpos = qpos
    mujoco.mj_forward(scene, data)
    return bool(sideways or scene.jnt_stiffness.any() or not np.allclose(data.qfrc_bias[dofs], 0))
