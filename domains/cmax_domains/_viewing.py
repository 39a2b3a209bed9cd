"""What the domains' views share: MuJoCo's geoms, paths and barriers as the viewer's shapes."""

from collections.abc import Iterator, Sequence
from typing import Any

import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains._robots import solids
from cmax_domains._robots.meshes import hull

_FLOOR = 1.5
"""In metres: how far a plane without a size reaches each way."""
_SHOWN_GROUPS = 3
"""MuJoCo's own viewer shows the groups below this. Files put their collision shapes above."""


def transforms(positions: Any, turns: Any) -> np.ndarray:
    """`[..., 4, 4]`, from positions and rotation matrices, which may be flat."""
    poses = np.tile(np.eye(4), (*np.shape(positions)[:-1], 1, 1))
    poses[..., :3, 3], poses[..., :3, :3] = positions, np.reshape(turns, poses[..., :3, :3].shape)
    return poses


def transform(position: Any, quaternion: Any) -> np.ndarray:
    """`[4, 4]`, from a pose as MuJoCo writes it."""
    mujoco.mju_quat2Mat(turn := np.zeros(9), np.array(quaternion, float))
    return transforms(position, turn)


def body_poses(model: mujoco.MjModel, qpos: np.ndarray) -> np.ndarray:
    """`[frames, nq] -> [bodies, frames, 4, 4]`."""
    data, positions, turns = mujoco.MjData(model), [], []
    for data.qpos in qpos:
        mujoco.mj_kinematics(model, data)
        positions.append(data.xpos.copy())
        turns.append(data.xmat.copy())
    return transforms(positions, turns).swapaxes(0, 1)


def moving(role: str, mesh: Any, poses: np.ndarray, size: Any = 1.0) -> cx.Shape:
    """A shape with a pose for each frame."""
    if (poses == poses[:1]).all():
        return cx.Shape(role, mesh, poses[:1], size)
    return cx.Shape(role, mesh, poses, size, since=np.arange(len(poses)), lasts=1)


def wrapped(points: np.ndarray) -> np.ndarray:
    """The triangles of the hull of `points[n, 3]`, facing outwards."""
    found = hull(np.asarray(points, float))
    triangles = found.points[found.simplices]
    normals = np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1))
    inwards = (normals * found.equations[:, :3]).sum(axis=1) < 0
    return np.where(inwards[:, None, None], triangles[:, ::-1], triangles)


def geom_shape(role: str, model: mujoco.MjModel, geom: int, bodies: np.ndarray) -> cx.Shape:
    """A geom, carried by its body through the poses that `body_poses` gave."""
    kind, size, data = model.geom_type[geom], model.geom_size[geom], model.geom_dataid[geom]
    poses = bodies[model.geom_bodyid[geom]] @ transform(model.geom_pos[geom], model.geom_quat[geom])
    if kind == solids.PLANE:
        return moving(role, "box", poses, [*np.where(size[:2] > 0, size[:2], _FLOOR), 1e-4])
    if kind == solids.MESH and model.mesh_facenum[data]:
        faces = model.mesh_face[model.mesh_faceadr[data] :][: model.mesh_facenum[data]]
        return moving(role, model.mesh_vert[model.mesh_vertadr[data] + faces], poses)
    if kind == solids.HEIGHT_FIELD:
        return moving(role, _terrain(model, data), poses)
    if kind in (solids.SPHERE, solids.ELLIPSOID):
        return moving(role, "ball", poses, size[0] if kind == solids.SPHERE else size)
    return moving(role, wrapped(solids.own_polytope(model, geom)), poses)


def visible_geoms(model: mujoco.MjModel, body: int) -> np.ndarray:
    """Those that are meant to be seen, or else all that the body has."""
    own = model.geom_bodyid == body
    shown = own & (model.geom_group < _SHOWN_GROUPS) & (model.geom_rgba[:, 3] > 0)
    return np.flatnonzero(shown if shown.any() else own)


def rods(role: str, starts: np.ndarray, ends: np.ndarray, radius: float, **when: Any) -> cx.Shape:
    """A bar from each of `starts[n, 3]` to its end."""
    lengths = np.linalg.norm(ends - starts, axis=1, keepdims=True)
    along = np.where(lengths > 1e-9, (ends - starts) / np.maximum(lengths, 1e-9), [1, 0, 0])
    across = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    turns = np.stack([along, across, np.cross(along, across)], axis=2)
    sizes = radius + lengths / 2 * [1, 0, 0]
    return cx.Shape(role, "box", transforms((starts + ends) / 2, turns), sizes, **when)


def route(
    points: np.ndarray, wrong: np.ndarray, radius: float, bumps: np.ndarray | None = None
) -> Iterator[cx.Shape]:
    """The path through `points[moves + 1, 3]`, and a mark for each wrong move.

    The mark is where the move ended, unless `bumps[moves, 3]` says otherwise.
    """
    frames = np.arange(1, len(points))
    yield rods("path", points[:-1], points[1:], radius / 4, since=frames)
    marks = (points[1:] if bumps is None else bumps)[wrong]
    yield cx.Shape("bump", "ball", marks, radius, since=frames[wrong])


def barriers(
    aims: np.ndarray, ends: np.ndarray, wrong: np.ndarray, radii: Sequence[float], threshold: float
) -> cx.Shape:
    """The balls of `cx.Barriers`, given `[moves, bodies, 3]` as predicted and as reached."""
    missed = (np.linalg.norm(aims - ends, axis=2) > threshold) & wrong[:, None]
    moves = np.flatnonzero(missed.any(axis=1))
    body = missed[moves].argmax(axis=1)
    sizes = np.array(radii)[body, None]
    return cx.Shape("believed", "ball", aims[moves, body], sizes, since=moves + 1)


def changing_balls(balls: Sequence[np.ndarray]) -> cx.Shape:
    """What is believed, given the centres and radii `[n, 4]` after each move."""
    spans: dict[tuple[tuple[float, ...], int], int] = {}
    began: dict[tuple[float, ...], int] = {}
    for frame, now in enumerate(balls, 1):
        began = {ball: began.get(ball, frame) for ball in map(tuple, now.tolist())}
        spans |= {(ball, since): frame + 1 - since for ball, since in began.items()}
    rows = np.array([ball for ball, _ in spans]).reshape(-1, 4)
    since = [since for _, since in spans]
    return cx.Shape("believed", "ball", rows[:, :3], rows[:, 3:], since, [*spans.values()])


def _terrain(model: mujoco.MjModel, field: int) -> np.ndarray:
    rows, columns = model.hfield_nrow[field], model.hfield_ncol[field]
    heights = model.hfield_data[model.hfield_adr[field] :][: rows * columns].reshape(rows, columns)
    x, y = np.meshgrid(np.linspace(-1, 1, columns), np.linspace(-1, 1, rows))
    every = -(-max(rows, columns) // 128)
    grid = (np.dstack([x, y, heights]) * model.hfield_size[field, :3])[::every, ::every]
    a, b, c, d = grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]
    return np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3)
