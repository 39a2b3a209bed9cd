"""What a saved memory records of a robot, so that it is refused once the robot has been edited.

These are physical quantities by name, which no re-saved file or other release of MuJoCo changes.
They leave out where anything starts, and whatever is only for show.
"""

from typing import Any

import mujoco
import numpy as np

from cmax_domains._robots.chain import Chain
from cmax_domains._robots.description import FREE


def of_robot(chain: Chain) -> dict[str, Any]:
    """The planned joints, and all that the robot's file says of joints and collision shapes."""
    described = chain.described
    limits = described.limits | described.soft_limits
    return {
        "the list of planned joints": ", ".join(chain.names),
        **_geometry(chain.model),
        **{f"the limits of joint {name!r}": each for name, each in limits.items()},
        **{f"the coupling of joint {n!r}": c.position.coef for n, c in described.couplings.items()},
    }


def of_chain(chain: Chain) -> dict[str, Any]:
    """That of the robot, with the tip, limits and held joints that flags have chosen."""
    model = chain.model
    held = {model.joint(j).name: chain.rest[model.jnt_qposadr[j]] for j in chain.held}
    return {
        **of_robot(chain),
        **{f"the held position of joint {name!r}": at for name, at in held.items()},
        "the planned joints' limits": chain.limits,
        "the tip's position": chain.tips(np.zeros((1, len(chain.joints))))[0],
    }


def of_scene(model: mujoco.MjModel) -> dict[str, Any]:
    """The geometry of a simulated model, and the main things that decide how it moves."""
    facts = _geometry(model) | {"the gravity": model.opt.gravity}
    for joint in map(model.joint, range(model.njnt)):
        name, mass = joint.name or joint.id, model.body_subtreemass[joint.bodyid[0]]
        facts[f"the mass on joint {name!r}"] = mass
        facts[f"the damping of joint {name!r}"] = model.dof_damping[joint.dofadr[0]]
    for field in ("gear", "gainprm", "biasprm", "ctrlrange", "forcerange"):
        facts[f"the actuators' {field}"] = getattr(model, f"actuator_{field}")[:, :3]
    return facts | {"the shapes' friction": model.geom_friction[_solid(model)]}


def _geometry(model: mujoco.MjModel) -> dict[str, Any]:
    data, facts = mujoco.MjData(model), dict[str, Any]()
    for start in model.jnt_qposadr[model.jnt_type == FREE]:  # a free body's pose is only a start
        data.qpos[start : start + 7] = 0, 0, 0, 1, 0, 0, 0
    mujoco.mj_kinematics(model, data)
    for joint in map(model.joint, range(model.njnt)):
        name = f"joint {joint.name or joint.id!r}"
        facts[f"the type of {name}"] = mujoco.mjtJoint(joint.type[0]).name[6:].lower()
        facts[f"the position of {name}"] = data.xanchor[joint.id].copy()
        facts[f"the axis of {name}"] = data.xaxis[joint.id].copy()
        facts[f"the range of {name}"] = joint.range * joint.limited
    for geom in _solid(model):
        body = model.body(model.geom_bodyid[geom]).name
        facts.setdefault(f"the shapes of {body!r}", []).extend(_shape(model, data, geom))
    return facts


def _solid(model: mujoco.MjModel) -> np.ndarray:
    colliding = np.flatnonzero(model.geom_contype | model.geom_conaffinity)
    return np.unique([*colliding, *model.pair_geom1, *model.pair_geom2]).astype(int)


def _shape(model: mujoco.MjModel, data: mujoco.MjData, geom: int) -> list[float]:
    """A mesh counts by its bounds, since MuJoCo chooses a mesh's frame by its inertia."""
    place, turn = data.geom_xpos[geom], data.geom_xmat[geom].reshape(3, 3)
    if model.geom_type[geom] != mujoco.mjtGeom.mjGEOM_MESH:
        return [*place, *model.geom_size[geom], *turn.flat, model.geom_type[geom]]
    mesh = model.geom_dataid[geom]
    vertices = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
    vertices = place + vertices @ turn.T
    return [*vertices.min(axis=0), *vertices.max(axis=0)]
