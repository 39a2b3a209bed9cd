"""Recognises a base that steers by running its left and right wheels at different speeds."""

from typing import NamedTuple

import mujoco
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.description import HINGE

_UP = np.array([0.0, 0, 1])
_ROUGHLY = 0.2  # of a wheel's radius: how far it may be from round, or from the ground
_PARALLEL = 0.99  # the least cosine between axles


class Base(NamedTuple):
    """A differential drive, with any number of wheels on each side."""

    body: int
    forward: np.ndarray  # [3], in the body's frame
    wheels: np.ndarray  # their joints
    motions: np.ndarray  # [2, nv]: the wheels' turns for a metre forwards, and a radian leftwards
    carried: np.ndarray  # [nv]: the robot's mass, as an inertia of the wheels

    @staticmethod
    def of(
        scene: mujoco.MjModel, qpos: np.ndarray, driven: np.ndarray, solid: np.ndarray
    ) -> "Base | None":
        """The one whose wheels are among `driven[nv]`, if there is one."""
        data = mujoco.MjData(scene)
        data.qpos = qpos
        mujoco.mj_kinematics(scene, data)
        hinges = np.flatnonzero((scene.jnt_type == HINGE) & driven[scene.jnt_dofadr])
        radii = np.array([_radius(scene, data, joint, solid) for joint in hinges.tolist()])
        wheels, radii = hinges[radii > 0], radii[radii > 0]
        parents = {*scene.body_weldid[scene.body_parentid[scene.jnt_bodyid[wheels]]].tolist()}
        if len(parents) != 1 or scene.body_treeid[body := parents.pop()] < 0:
            return None
        frame, rolls = data.xmat[body].reshape(3, 3), np.cross(data.xaxis[wheels], _UP)
        forward = rolls[0] * (-1 if rolls[0] @ frame[:, 0] < 0 else 1)
        lefts = data.xanchor[wheels] @ np.cross(_UP, forward)
        if np.abs(rolls @ forward).min() < _PARALLEL or np.ptp(lefts) < _ROUGHLY * radii.min():
            return None
        ahead, dofs = np.sign(rolls @ forward) / radii, np.eye(scene.nv)[scene.jnt_dofadr[wheels]]
        motions = np.array([ahead, ahead * (lefts.mean() - lefts)]) @ dofs
        mass = scene.body_subtreemass[scene.body_rootid[body]]
        return Base(body, forward @ frame, wheels, motions, mass * radii**2 / len(wheels) @ dofs)


def _radius(scene: mujoco.MjModel, data: mujoco.MjData, joint: int, solid: np.ndarray) -> float:
    """Zero unless the hinge is level, and turns something round that the robot stands on."""
    body, axle = scene.jnt_bodyid[joint], data.xaxis[joint]
    welds = scene.body_weldid[scene.geom_bodyid]
    stops = scene.jnt_limited[joint] and np.ptp(scene.jnt_range[joint]) < 4 * np.pi
    if stops or abs(axle[2]) > _ROUGHLY or not (solid & (welds == body)).any():
        return 0.0

    def outline(geoms: np.ndarray) -> np.ndarray:
        each = [solids.polytope(scene, data, geom) for geom in np.flatnonzero(solid & geoms)]
        return np.vstack(each) - data.xanchor[joint]

    own, robot = (
        outline(welds == body),
        outline(scene.body_treeid[welds] == scene.body_treeid[body]),
    )
    radius, along = -own[:, 2].min(), own @ np.cross(axle, _UP)
    reaches = np.array([own[:, 2].max(), along.max(), -along.min(), -robot[:, 2].min()])
    return float(radius) if (np.abs(reaches - radius) < _ROUGHLY * radius).all() else 0.0
