"""Measures a scene: what moves the body, how large things are, and how far and long a move is."""

import dataclasses
from functools import partial
from typing import NamedTuple

import mujoco
import numpy as np

from cmax_domains._numbers import rounded
from cmax_domains._robots.chain import ancestry
from cmax_domains._robots.description import BALL, FREE, HINGE, SLIDE
from cmax_domains._robots.solids import polytope
from cmax_domains.scene.engines import Moving, Native
from cmax_domains.scene.files import first_pose
from cmax_domains.scene.servos import Servos

_LARGEST_TURN, _LONGEST_MOVE, _TICK = 0.3, 3.0, 0.02
_SETTLED = 0.03  # in strides, from where a servo is at the end of the longest move
_LATE = 0.8  # a servo that settles only after this share of the longest move was still moving


class Point(NamedTuple):
    """A point of a body, and the body's size."""

    scene: mujoco.MjModel
    body: int
    offset: np.ndarray
    inner: float  # about the least distance from its middle to its side
    outer: float  # and the most

    def at(self, poses: np.ndarray) -> np.ndarray:
        """`[n, nq] -> [n, 3]`."""
        data, found = mujoco.MjData(self.scene), []
        for data.qpos in poses:
            mujoco.mj_kinematics(self.scene, data)
            found.append(data.xpos[self.body] + data.xmat[self.body].reshape(3, 3) @ self.offset)
        return np.array(found)


@dataclasses.dataclass(frozen=True, eq=False)
class Sizes:
    """All that the settings follow from."""

    start: np.ndarray
    trims: np.ndarray  # [servos]: those that hold the start
    resting: np.ndarray  # the start, once what is loose has come to rest
    target: Point
    pusher: Point | None  # None if the servos carry the target
    travel: float  # how far a move takes the robot
    strides: np.ndarray  # [servos]
    units: np.ndarray  # [nq]: the change of each that amounts to `travel`
    seconds: float
    tolerance: float
    spread: np.ndarray  # [3]: how far apart the ends of the first moves are
    unsettled: np.ndarray  # [servos]: whether each still moves after the longest move

    @staticmethod
    def of(
        servos: Servos,
        body: int,
        offset: np.ndarray,
        goal: np.ndarray,
        tolerance: float | None,
        stride: float | None,
        trims: np.ndarray | None = None,
    ) -> "Sizes":
        """Tries each servo in the model, with the trims that hold its start unless given others."""
        scene, native, count = servos.scene, Native(servos), len(servos.numbers)
        start = first_pose(scene)
        trims = native.first_trims(start) if trims is None else trims
        still = Moving(start[None], np.zeros((1, scene.nv)), trims[None])
        (resting,) = native.move(still, np.zeros((1, count)), 0.5).qpos
        if not np.isfinite(resting).all():
            raise ValueError("model is unstable at its start: check its timestep and its gains")
        target = _point(scene, resting, body, offset)
        here = target.at(resting[None])[0]
        pusher = _pusher(servos, resting, body, here)
        if pusher is None:
            target = target._replace(inner=min(target.inner, _thickness(scene, body)))
        distance = max(float(np.linalg.norm(goal - here)), 4 * target.inner, 1e-3)
        travel = float(
            np.clip(1.6 * target.inner if pusher else target.inner, distance / 24, distance / 6)
        )
        travel = min(travel, tolerance or travel)

        try_strides = partial(_Tried.of, native, Moving(resting, 0, trims), pusher or target)
        most = _largest_strides(servos)
        strides = (
            np.full(count, stride)
            if stride
            else np.minimum(most, np.where(servos.turns, 0.1, travel))
        )
        if stride is None:
            strides = np.minimum(
                most, strides * travel / np.maximum(try_strides(strides).moved, 1e-9)
            )
            strides = np.array([rounded(min(each, 100 * travel + 1)) for each in strides])
        tried = try_strides(strides)
        if tried.moved.max() < 1e-3 * travel:
            raise ValueError(
                "body is moved by no position actuator, nor by anything that they move"
            )
        travel = rounded(tried.moved.max())
        return Sizes(
            start=start,
            trims=trims,
            resting=resting,
            target=target,
            pusher=pusher,
            travel=travel,
            strides=strides,
            units=_units(servos, strides, travel, _radii(resting, pusher or target, target.outer)),
            seconds=rounded(tried.seconds),
            tolerance=tolerance or rounded(travel * (1.25 if pusher else 1)),
            spread=tried.spread,
            unsettled=tried.unsettled,
        )


class _Tried(NamedTuple):
    """What came of sending each servo one stride down, and one up."""

    moved: np.ndarray  # [servos]: how far that takes the robot
    seconds: float  # how long the slowest needs
    spread: np.ndarray
    unsettled: np.ndarray

    @staticmethod
    def of(native: Native, rest: Moving, point: Point, strides: np.ndarray) -> "_Tried":
        native.begin(rest, np.kron(np.diag(strides), [[-1], [1]]))
        ticks = [native.advance(_TICK) for _ in range(round(_LONGEST_MOVE / _TICK))]
        left = np.abs(np.array([tick[2] for tick in ticks]) - ticks[-1][2]) / strides
        late = (np.arange(1, len(ticks) + 1)[:, None, None] * (left > _SETTLED)).max(axis=0)
        late = late.reshape(len(strides), 2, -1)  # the servo that is sent, its way, any servo
        ends = point.at(np.vstack([rest.qpos, ticks[-1][0]]))
        moved = np.linalg.norm(ends[1:] - ends[0], axis=1).reshape(-1, 2).max(axis=1)
        # The quicker way counts, since a servo that shoves something along may never settle.
        slowest = late.max(axis=2).min(axis=1).max()
        return _Tried(
            moved=np.nan_to_num(moved),
            seconds=max(_TICK, point.scene.opt.timestep) * (slowest + 2),
            spread=np.nan_to_num(np.ptp(ends, axis=0)),
            unsettled=(late.min(axis=1).max(axis=0) > _LATE * len(ticks)) | np.isnan(moved),
        )


def _point(
    scene: mujoco.MjModel, qpos: np.ndarray, body: int, offset: np.ndarray, only: int | None = None
) -> Point:
    """Its size is the level one of the rigid part that it is on, or of one geom."""
    data = mujoco.MjData(scene)
    data.qpos = qpos
    mujoco.mj_kinematics(scene, data)
    solid = is_solid(scene)
    for link in reversed(ancestry(scene, body)):
        welded = scene.body_weldid[scene.geom_bodyid] == scene.body_weldid[link]
        geoms = [only] if only is not None else np.flatnonzero(solid & welded).tolist()
        if geoms and scene.body_weldid[link]:
            points = np.vstack([polytope(scene, data, geom) for geom in geoms])
            halves = np.ptp(points, axis=0)[:2] / 2
            return Point(scene, body, offset, float(halves.min()), float(halves.max()))
    return Point(scene, body, offset, 0.0, 0.0)


def _thickness(scene: mujoco.MjModel, body: int) -> float:
    """By its geoms' middle sides, so that a long link is not large, nor a flat base small."""
    own = is_solid(scene) & (scene.body_weldid[scene.geom_bodyid] == scene.body_weldid[body])
    return float(np.median(scene.geom_aabb[own, 3:], axis=1).max(initial=0))


def is_solid(scene: mujoco.MjModel) -> np.ndarray:
    """Which geoms collide."""
    paired = np.isin(np.arange(scene.ngeom), [scene.pair_geom1, scene.pair_geom2])
    return paired | (scene.geom_contype != 0) | (scene.geom_conaffinity != 0)


def is_fixed(scene: mujoco.MjModel) -> np.ndarray:
    """Which geoms no joint moves: those of the world and of mocap bodies."""
    return scene.body_treeid[scene.body_weldid[scene.geom_bodyid]] < 0


def _pusher(servos: Servos, qpos: np.ndarray, body: int, target: np.ndarray) -> Point | None:
    """The outermost geom of the robot, unless the body is part of the robot."""
    scene, data = servos.scene, mujoco.MjData(servos.scene)
    data.qpos = qpos
    mujoco.mj_fwdPosition(scene, data)
    rows = (data.moment_rowadr[n] + np.arange(data.moment_rownnz[n]) for n in servos.outputs)
    trees = {*scene.dof_treeid[data.moment_colind[np.concatenate(list(rows))]].tolist()}
    tree_of = scene.body_treeid[scene.body_weldid]
    if tree_of[body] in trees:
        return None
    geoms = np.flatnonzero(is_solid(scene) & np.isin(tree_of[scene.geom_bodyid], list(trees)))
    if tree_of[body] < 0 or not len(geoms):
        raise ValueError(
            "body cannot move: it has no joint, or the robot has no geom to push it with"
        )

    def rank(geom: int) -> tuple[int, float]:
        joints = scene.body_jntnum[ancestry(scene, scene.geom_bodyid[geom])].sum()
        return -joints, float(np.linalg.norm(data.geom_xpos[geom] - target))

    geom = min(geoms.tolist(), key=rank)
    return _point(scene, qpos, int(scene.geom_bodyid[geom]), scene.geom_pos[geom], geom)


def _largest_strides(servos: Servos) -> np.ndarray:
    scene, spans = servos.scene, np.ptp(servos.ranges, axis=1)
    limited = (servos.joints >= 0) & scene.jnt_limited[servos.joints].astype(bool)
    spans = np.minimum(
        spans, np.where(limited, np.ptp(scene.jnt_range[servos.joints], axis=1), np.inf)
    )
    return np.minimum(spans / 4, np.where(servos.turns, _LARGEST_TURN, np.inf))


def _radii(qpos: np.ndarray, point: Point, least: float) -> np.ndarray:
    """For each joint, the radius on which it swings the point, or else `least`."""
    scene, data = point.scene, mujoco.MjData(point.scene)
    data.qpos = qpos
    mujoco.mj_kinematics(scene, data)
    carries = np.isin(scene.jnt_bodyid, ancestry(scene, point.body))
    return np.maximum(least, carries * np.linalg.norm(data.xanchor - point.at(qpos[None]), axis=1))


def _units(servos: Servos, strides: np.ndarray, travel: float, radii: np.ndarray) -> np.ndarray:
    def of_joint(kind: int, radius: float) -> list[float]:
        turn = min(1.0, travel / max(radius, 1e-9))
        by_kind = {
            FREE: [travel] * 3 + [turn / 2] * 4,
            BALL: [turn / 2] * 4,
            SLIDE: [travel],
            HINGE: [turn],
        }
        return by_kind[kind]

    units = np.concatenate(list(map(of_joint, servos.scene.jnt_type, radii)))
    units[servos.scene.jnt_qposadr[servos.joints[servos.joints >= 0]]] = strides[servos.joints >= 0]
    return units
