"""Native MuJoCo as the judge of an arm's moves."""

import mujoco
import numpy as np


def deepest_contact(model, qposes, looks=8):
    """How far the true shapes enter each other along straight moves, in metres.

    A still base and the link that it carries are left out, as a link and its parent are.
    """
    data, deepest = mujoco.MjData(model), 0.0
    shares = np.linspace(0, 1, looks + 1)[:, None, None]
    for data.qpos in (qposes[:-1] * (1 - shares) + qposes[1:] * shares).reshape(-1, model.nq):
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        for geoms, distance in zip(data.contact.geom, data.contact.dist, strict=True):
            low, high = sorted(model.geom_bodyid[geoms])
            carried = low and model.body_parentid[model.body_weldid[high]] == low
            deepest = deepest if carried else max(deepest, -distance)
    return deepest
