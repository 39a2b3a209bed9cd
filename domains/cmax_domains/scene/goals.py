"""Refuses a goal that certainly cannot be reached, and says where a mesh's hull is in the way."""

from collections.abc import Sequence

import mujoco
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.meshes import hull
from cmax_domains.scene import loads, reach
from cmax_domains.scene.feedback import strengths
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Sizes, is_fixed, is_solid

_SPARE = 0.1  # of a move: for a body that sinks into a limit or a wall by its weight or its speed
_SAFETY = 2.0  # times the depth to which a servo can press, which is only an estimate
_TOUCH = 1e-3  # metres: a contact that is no deeper is a body at rest on another
_HULL = (
    "MuJoCo treats a mesh as its convex hull, so a hollow one such as a bowl is solid. "
    "If it should be hollow, build it from several convex geoms."
)


def check(views: Sequence[tuple[Servos, Sizes]], body: str, goal: np.ndarray) -> None:
    """Raises a `ValueError` if the model and the world each show that the goal is impossible."""
    for servos, sizes in views:
        reason = _out_of_reach(servos, sizes, body, goal) or _in_obstacle(servos, sizes, body, goal)
        if reason is None:
            return
    raise ValueError(f"goal ({', '.join(f'{x:g}' for x in goal)}) {reason}")


def hull_notes(starts: Sequence[tuple[mujoco.MjModel, np.ndarray]], goal: np.ndarray) -> list[str]:
    """Sentences on the meshes that something starts in, or that the goal lies in."""
    notes = []
    for scene, qpos in starts:
        data = mujoco.MjData(scene)
        data.qpos = qpos
        mujoco.mj_fwdPosition(scene, data)
        for pair in data.contact.geom[data.contact.dist < -_TOUCH]:
            if pair.min() >= 0 and solids.MESH in scene.geom_type[pair]:
                first, second = (_name(scene, geom) for geom in pair)
                notes.append(f"At the start, {first} overlaps {second}.")
        meshes = is_solid(scene) & (scene.geom_type == solids.MESH)
        notes += [
            f"The goal is inside {_name(scene, geom)}."
            for geom in np.flatnonzero(meshes).tolist()
            if _depth(scene, data, geom, goal) > 0
        ]
    return [*dict.fromkeys(notes), _HULL] if notes else []


def _out_of_reach(servos: Servos, sizes: Sizes, body: str, goal: np.ndarray) -> str | None:
    scene = servos.scene

    def overrun(joint: int) -> float:
        if _is_off(scene, mujoco.mjtDisableBit.mjDSBL_LIMIT):
            return np.inf
        unit = sizes.units[scene.jnt_qposadr[joint]]
        softness = _softness(scene, scene.jnt_solref[joint], scene.jnt_solimp[joint])
        compliance = softness * scene.dof_invweight0[scene.jnt_dofadr[joint]]
        return _give(servos, sizes, unit, compliance) + scene.jnt_solimp[joint, 2]

    if not reach.is_beyond(sizes.target, goal, sizes.tolerance, overrun):
        return None
    return (
        f"is out of reach: no position of the joints brings {body} within the tolerance of "
        f"{sizes.tolerance:g} m of it"
    )


def _in_obstacle(servos: Servos, sizes: Sizes, body: str, goal: np.ndarray) -> str | None:
    """A point that lies `a` deep in one geom and `b` deep in another shows an overlap of a + b."""
    scene, data = servos.scene, mujoco.MjData(servos.scene)
    if _is_off(scene, mujoco.mjtDisableBit.mjDSBL_CONTACT):
        return None
    mujoco.mj_kinematics(scene, data)
    point = sizes.target.at(scene.qpos0[None])[0]
    rigid = scene.body_weldid[scene.geom_bodyid] == scene.body_weldid[sizes.target.body]
    geoms = np.flatnonzero(rigid & is_solid(scene)).tolist()
    own = {geom: _depth(scene, data, geom, point) for geom in geoms}
    for obstacle in np.flatnonzero(is_fixed(scene) & is_solid(scene)).tolist():
        depth = _depth(scene, data, obstacle, goal)
        for geom, padding in own.items():
            overlap, pair = depth + padding - sizes.tolerance, [geom, obstacle]
            if overlap > 0 and overlap > _contact_give(servos, sizes, pair):
                return (
                    f"is {'inside' if depth >= 0 else 'too close to'} a known obstacle, "
                    f"{_name(scene, obstacle)}, which keeps {body} from coming within the "
                    f"tolerance of {sizes.tolerance:g} m of it"
                ) + f". {_HULL}" * bool(scene.geom_type[obstacle] == solids.MESH)
    return None


def _contact_give(servos: Servos, sizes: Sizes, pair: list[int]) -> float:
    """How deep a moving geom can enter a fixed one: endlessly, unless they surely collide."""
    scene = servos.scene
    bodies = scene.geom_bodyid[pair]
    moving, fixed = scene.body_weldid[bodies]
    if (
        not (scene.geom_contype[pair] & scene.geom_conaffinity[pair[::-1]]).any()
        or (bodies.min() << 16) + bodies.max() in scene.exclude_signature
        or {*pair} in map(set, zip(scene.pair_geom1, scene.pair_geom2, strict=True))
        or (fixed and scene.body_weldid[scene.body_parentid[moving]] == fixed)
        or scene.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_OVERRIDE)
    ):
        return np.inf
    softness = max(_softness(scene, scene.geom_solref[g], scene.geom_solimp[g]) for g in pair)
    friction = scene.geom_friction[pair, 0].max() ** 2  # which softens a pyramidal contact
    compliance = softness * scene.body_invweight0[bodies[0], 0]
    compliance *= max(1, friction * (1 + friction) / 2)
    slack = scene.geom_solimp[pair, 2].max() + scene.geom_gap[pair].sum()
    return _give(servos, sizes, sizes.travel, compliance) + slack


def _softness(scene: mujoco.MjModel, solref: np.ndarray, solimp: np.ndarray) -> float:
    """How deep a unit of force presses a unit of mass into a constraint."""
    if solref[0] <= 0:  # then it is a stiffness, and otherwise a time
        return float((1 - solimp[1]) / max(-solref[0], mujoco.mjMINVAL))
    return float((1 - solimp[1]) * (max(solref[0], 2 * scene.opt.timestep) * solref[1]) ** 2)


def _give(servos: Servos, sizes: Sizes, unit: float, compliance: float) -> float:
    """How far the strongest servo can press into a constraint along which a move is `unit` long."""
    scene, numbers = servos.scene, servos.numbers
    levers = np.abs(sizes.strides * servos.gears)
    strongest = strengths(scene)[numbers]
    by_stride = -servos.springs[1] * levers**2 / unit * compliance
    # A constraint that yields much of a stride passes for a load, and is pushed through.
    by_stride[by_stride > loads.LEAST_RESPONSE * unit] = np.inf
    depths = np.minimum(by_stride, strongest * levers / unit * compliance)
    return float(_SAFETY * depths.max() + _SPARE * unit)


def _is_off(scene: mujoco.MjModel, flag: mujoco.mjtDisableBit) -> bool:
    return bool(scene.opt.disableflags & (int(flag) | int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)))


def _depth(scene: mujoco.MjModel, data: mujoco.MjData, geom: int, point: np.ndarray) -> float:
    """How deep a point is in a geom, or less. Outside, it is negative."""
    kind, size = scene.geom_type[geom], scene.geom_size[geom]
    at = (point - data.geom_xpos[geom]) @ data.geom_xmat[geom].reshape(3, 3)
    if kind == solids.PLANE:
        return -at[2]
    if kind in (solids.SPHERE, solids.CAPSULE):
        along = max(0, abs(at[2]) - size[1] * (kind == solids.CAPSULE))
        return size[0] - np.linalg.norm([*at[:2], along])
    if kind == solids.ELLIPSOID:
        inwards = 1 - np.linalg.norm(at / size)
        return inwards * (size.min() if inwards > 0 else size.max())
    if kind in (solids.BOX, solids.CYLINDER):
        beyond = np.abs(at) - size
        if kind == solids.CYLINDER:
            beyond = np.array([np.hypot(*at[:2]), abs(at[2])]) - size[:2]
        return -float(np.linalg.norm(beyond.clip(0)) or beyond.max())
    if kind != solids.MESH:
        return -np.inf
    corners = _hull_corners(scene, scene.geom_dataid[geom])
    inside = -(hull(corners).equations @ [*at, 1]).max()
    return inside if inside >= 0 else -np.linalg.norm(corners - at, axis=1).min()


def _hull_corners(scene: mujoco.MjModel, mesh: int) -> np.ndarray:
    """Those that MuJoCo collides, which `maxhullvert` may have thinned."""
    vertices = scene.mesh_vert[scene.mesh_vertadr[mesh] :][: scene.mesh_vertnum[mesh]].astype(float)
    if scene.mesh_graphadr[mesh] < 0:
        return vertices
    graph = scene.mesh_graph[scene.mesh_graphadr[mesh] :]
    count = graph[0]  # after two counts come the corners' edges, and then their numbers
    return vertices[graph[2 + count : 2 + 2 * count]]


def _name(scene: mujoco.MjModel, geom: int) -> str:
    kind = mujoco.mjtGeom(scene.geom_type[geom]).name.removeprefix("mjGEOM_").lower()
    name, owner = scene.geom(geom).name, scene.body(scene.geom_bodyid[geom]).name
    if not name and kind == "mesh":
        name = scene.mesh(scene.geom_dataid[geom]).name
    if name:
        return f"the {kind} {name!r}"
    return f"the {kind} that is geom {geom}" + f" of body {owner!r}" * bool(owner)
