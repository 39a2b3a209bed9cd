"""Measures a scene: what moves the body, how large things are, and how far and long a move is."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cmax_domains._numbers import rounded
from cmax_domains._robots.chain import ancestry
from cmax_domains._robots.description import BALL, FREE, HINGE, SLIDE
from cmax_domains._robots.solids import polytope
from cmax_domains.scene.engines import Moving, Native
from cmax_domains.scene.files import first_pose
from cmax_domains.scene.points import locator
from cmax_domains.scene.servos import Servos

_LARGEST_TURN, _LONGEST_MOVE, _TICK = 0.3, 3.0, 0.02
_SETTLED = 0.03  # in strides, from where a servo is at the end of the longest move
_TURN_PER_TOLERANCE = 1.25  # under 2, so that no move steps over the yaws that count
_LEVEL = 0.1  # the shortest that an axis may look from above, for it to have a yaw
_LATE = 0.8  # a servo that settles only after this share of the longest move was still moving


class Unmoved(ValueError):
    """The servos that were tried do not move the body."""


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
class Heading:
    """Where an axis of a body points, seen from above."""

    scene: mujoco.MjModel
    body: int
    axis: np.ndarray
    turn: float = 0.0  # about how far a move turns it

    def at(self, poses: np.ndarray) -> np.ndarray:
        """`[n, nq] -> [n]`, as complex numbers whose angles are the yaws."""
        tail, tip = (Point(self.scene, self.body, k * self.axis, 0, 0).at(poses) for k in (0, 1))
        return (tip - tail) @ [1, 1j, 0]

    @cached_property
    def facing(self) -> Callable[[jax.Array], jax.Array]:
        """`(qpos) -> [3]`, the same as a level unit vector in JAX."""
        tail, tip = (locator(self.scene, self.body, k * self.axis) for k in (0, 1))

        def facing(qpos: jax.Array) -> jax.Array:
            level = (tip(qpos) - tail(qpos)).at[2].set(0)
            return level / jnp.maximum(jnp.linalg.norm(level), 1e-9)

        return jax.jit(facing)

    def tried(self, poses: np.ndarray) -> "Heading":
        """With the largest turn from the first pose to another."""
        first, *others = self.at(poses)
        return dataclasses.replace(
            self, turn=rounded(np.nan_to_num(np.abs(np.angle(others / first))).max())
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Sizes:
    """All that the settings follow from."""

    start: np.ndarray
    trims: np.ndarray  # [servos]: those that hold the start
    resting: np.ndarray  # the start, once what is loose has come to rest
    target: Point
    pusher: Point | None  # None if the servos carry the target
    travel: float  # how far a move takes the robot
    strides: np.ndarray  # [servos]: the most that a move shifts each
    steps: np.ndarray  # [motions]: how much of each a move makes
    units: np.ndarray  # [nq]: the change of each that amounts to `travel`
    seconds: float
    tolerance: float
    spread: np.ndarray  # [3]: how far apart the ends of the first moves are
    unsettled: np.ndarray  # [servos]: whether each still moves after the longest move
    yaw: Heading | None  # the body's, if the goal has one
    yaw_tolerance: float | None
    ahead: Heading | None  # that of a base on wheels

    @staticmethod
    def of(
        servos: Servos,
        body: int,
        offset: np.ndarray,
        goal: np.ndarray,
        tolerance: float | None,
        stride: float | None,
        trims: np.ndarray | None = None,
        yaw_tolerance: float | None = None,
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
        most_turn = min(_LARGEST_TURN, _TURN_PER_TOLERANCE * (yaw_tolerance or np.inf))
        if pusher and yaw_tolerance:
            travel = min(travel, most_turn * target.outer)

        try_steps = partial(
            _Tried.of, native, Moving(resting, 0, trims), pusher or target, servos.motions
        )
        most, turns = _largest_steps(servos, _LARGEST_TURN if pusher else most_turn)
        steps = np.minimum(most, np.where(turns, 0.1, travel))
        if stride is None:
            steps = np.minimum(most, steps * travel / np.maximum(try_steps(steps).moved, 1e-9))
            steps = np.array([rounded(min(each, 100 * travel + 1)) for each in steps])
        else:
            steps = np.append(np.full(len(steps) - 1, stride), most[-1] if servos.base else stride)
        tried, strides = try_steps(steps), np.abs(steps[:, None] * servos.motions).max(axis=0)
        if tried.moved.max() < 1e-3 * travel:
            raise Unmoved("body is moved by no servo, nor by anything that a servo moves")
        travel, yaw, ahead = rounded(tried.moved.max()), None, None
        if servos.base:
            ahead = Heading(scene, servos.base.body, servos.base.forward).tried(tried.poses)
        if yaw_tolerance:
            yaw = Heading(scene, body, np.eye(3)[0])
            if abs(yaw.at(resting[None])[0]) < _LEVEL:
                raise ValueError(
                    "yaw is the direction of the body's x axis, which points up or down"
                )
            yaw = (
                dataclasses.replace(yaw, turn=travel / target.outer)
                if pusher
                else yaw.tried(tried.poses)
            )
        if any(heading and heading.turn < 1e-3 for heading in (yaw, ahead)):
            raise ValueError("no move turns the body, so it cannot steer or be given a --yaw")
        finest = min((heading.turn for heading in (yaw, ahead) if heading), default=1.0)
        radii = _radii(resting, pusher or target, target.outer)
        return Sizes(
            start=start,
            trims=trims,
            resting=resting,
            target=target,
            pusher=pusher,
            travel=travel,
            strides=strides,
            steps=steps,
            units=_units(servos, strides, travel, np.maximum(radii, travel / finest)),
            seconds=rounded(tried.seconds),
            tolerance=tolerance or rounded(travel * (1.25 if pusher else 1)),
            spread=tried.spread,
            unsettled=tried.unsettled,
            yaw=yaw,
            yaw_tolerance=yaw_tolerance,
            ahead=ahead,
        )


class _Tried(NamedTuple):
    """What came of making each motion one step backwards, and one forwards."""

    moved: np.ndarray  # [motions]: how far that takes the robot
    seconds: float  # how long the slowest needs
    spread: np.ndarray
    unsettled: np.ndarray
    poses: np.ndarray  # the start, and then the ends

    @staticmethod
    def of(
        native: Native, rest: Moving, point: Point, motions: np.ndarray, steps: np.ndarray
    ) -> "_Tried":
        shifts = np.kron(steps[:, None] * motions, [[-1], [1]])
        native.begin(rest, shifts)
        strides = shifts.max(axis=0)
        ticks = [native.advance(_TICK) for _ in range(round(_LONGEST_MOVE / _TICK))]
        left = np.abs(np.array([tick[2] for tick in ticks]) - ticks[-1][2]) / strides
        late = (np.arange(1, len(ticks) + 1)[:, None, None] * (left > _SETTLED)).max(axis=0)
        late = late.reshape(len(steps), 2, -1)  # the motion, its way, any servo
        ends = point.at(poses := np.vstack([rest.qpos, ticks[-1][0]]))
        moved = np.linalg.norm(ends[1:] - ends[0], axis=1).reshape(-1, 2).max(axis=1)
        # The quicker way counts, since a servo that shoves something along may never settle.
        slowest = late.max(axis=2).min(axis=1).max()
        return _Tried(
            moved=np.nan_to_num(moved),
            seconds=max(_TICK, point.scene.opt.timestep) * (slowest + 2),
            spread=np.nan_to_num(np.ptp(ends, axis=0)),
            unsettled=(late.min(axis=1).max(axis=0) > _LATE * len(ticks))
            | motions[np.isnan(moved)].any(axis=0),
            poses=poses,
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


def _largest_steps(servos: Servos, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """For each motion, its largest step, and whether that is an angle."""
    scene, spans = servos.scene, np.ptp(servos.ranges, axis=1)
    limited = (servos.joints >= 0) & scene.jnt_limited[servos.joints].astype(bool)
    spans = np.minimum(
        spans, np.where(limited, np.ptp(scene.jnt_range[servos.joints], axis=1), np.inf)
    )
    spans, turns = spans[~servos.rolling], servos.turns[~servos.rolling]
    if servos.base:
        spans, turns = np.append(spans, [np.inf, np.inf]), np.append(turns, [False, True])
    return np.minimum(spans / 4, np.where(turns, turn, np.inf)), turns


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
