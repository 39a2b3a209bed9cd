"""A problem: a robot, what it is told, what is really there, a start and a goal."""

import collections
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from cmax_domains._robots.chain import Chain
from cmax_domains._robots.inverse import nearest_approach, poses_towards
from cmax_domains.motion import requests, rounding, shapes
from cmax_domains.motion.assembly import PAST_A_LIMIT, Assembly, Robot
from cmax_domains.motion.entries import Entry
from cmax_domains.motion.goals import ANY, BARELY, Goal
from cmax_domains.motion.layout import Layout
from cmax_domains.motion.requests import Joints, Place
from cmax_domains.motion.scenes import NOTHING
from cmax_domains.motion.shapes import Shape
from cmax_domains.motion.skeleton import Posture

_LEAST_GAP = 2e-4
"""In metres, besides rounding. No route begins or ends nearer than this to anything."""
_GOAL_PAST_A_LIMIT = 1e-3
_GUESSES = 8, 56, *[128] * 15
"""Inverse kinematics starts from so many random poses, batch by batch, until one ends free."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All lengths are in the frame of the robot's file."""

    robot: Robot
    assembly: Assembly
    layout: Layout
    posture: Posture  # at the start
    told: list[Shape]
    hidden: list[Shape]
    start: np.ndarray
    goal: Goal
    group: Entry
    speed: float  # the share of its top speed that a joint may have
    files: list[Path]  # those that the scene and the request name

    def checked(self, things: list[Shape]) -> np.ndarray:
        """`bool[things, pieces]`: the pairs that must not touch."""
        names = [piece.shape.name for piece in self.assembly.pieces]
        rows = [[not self.layout.allows(t.name, name, [name]) for name in names] for t in things]
        return np.array(rows, bool).reshape(len(things), len(names))

    def check_pose(self, what: str, pose: np.ndarray, hidden: bool = False) -> None:
        """Refuses a pose in collision, and names the pair."""
        if pair := self._collision(pose, hidden):
            raise ValueError(f"{what} is in collision: {pair[0]!r} touches {pair[1]!r}")

    def check_goal(self, goal: Goal, hidden: bool = False) -> None:
        """Refuses joints that are in collision, and a place that no free pose reaches."""
        if not goal.is_place:
            return self.check_pose("the goal", goal.joints, hidden)
        chain, random = self.robot.chain, np.random.default_rng(0)
        if _misses(chain, goal, self.start[None])[0] <= 1:
            return None
        near_enough = BARELY * float(goal.tolerance)
        if (nearest := nearest_approach(chain, goal.tool[:, 3], near_enough)) > near_enough:
            raise ValueError(
                f"the goal is out of reach: within the joints' limits, {self.robot.tip_name!r} "
                f"comes no nearer to it than {nearest:.3g} m"
            )
        turn = goal.tool[:, :3] if goal.angle_tolerance < ANY else None
        pairs = collections.Counter[tuple[str, str]]()
        for count in _GUESSES:
            poses = poses_towards(chain, np.tile(goal.tool[:, 3], (count, 1)), random, turn, 1e-4)
            poses = poses[_misses(chain, goal, poses) <= BARELY]
            for pose in poses[np.unique(poses.round(4), axis=0, return_index=True)[1]]:
                if not (pair := self._collision(pose, hidden)):
                    return None
                pairs[pair] += 1
        if not pairs:
            raise ValueError(
                f"the goal is out of reach: within the joints' limits, {self.robot.tip_name!r} can "
                "come to that position, but not with that orientation"
            )
        (link, other), _ = pairs.most_common(1)[0]
        raise ValueError(
            f"the goal is in collision: {link!r} touches {other!r}. Of {pairs.total()} "
            f"configurations that put {self.robot.tip_name!r} there, none is free"
        )

    def goal_of(self, given: Joints | Place) -> Goal:
        """As arrays."""
        chain = self.robot.chain
        open_joints = np.zeros(len(chain.names)), np.full(len(chain.names), ANY)
        if isinstance(given, Joints):
            self._refuse_unplanned(given)
            tolerances = [given.tolerances.get(n, requests.JOINT_TOLERANCE) for n in chain.names]
            pose = in_order("the goal", given, chain)
            _check_limits("the goal", pose, given, chain, _GOAL_PAST_A_LIMIT)
            fields: Any = pose.clip(*chain.hard_limits.T), tolerances, np.eye(3, 4), ANY, ANY
        else:
            named = map(self.layout.frames(self.posture), given.frames or ())
            frames = [self.posture.base.inv() * f for f in [*named] or [RigidTransform.identity()]]
            turn = frames[-1].rotation
            turn = turn if given.rotation is None else turn * given.rotation
            tool = np.column_stack([turn.as_matrix(), frames[0].apply(given.position)])
            angle = ANY if given.rotation is None else given.angle_tolerance
            fields = *open_joints, tool, min(given.tolerance, ANY / 2), angle
        return Goal._make(np.array(field, np.float32) for field in fields)

    def _refuse_unplanned(self, goal: Joints) -> None:
        """A goal may name a held joint, such as a passive one, only to leave it where it is."""
        chain, skeleton = self.robot.chain, self.layout.robot
        named = goal.positions if isinstance(goal.positions, dict) else {}
        skeleton.check_joints("the goal", named)
        for name in sorted(named.keys() & skeleton.joints.keys() - {*chain.names}):
            held = chain.rest[chain.model.joint(name).qposadr[0]]
            tolerance = goal.tolerances.get(name, requests.JOINT_TOLERANCE)
            if abs(named[name].position.number() - held) > tolerance:
                why = "passive" if name in chain.described.semantics.passive else "not planned"
                raise named[name].name.error(
                    f"the goal names {name!r}, which is {why}: the planned joints are those "
                    f"that lead to one tip, here {', '.join(chain.names)}"
                )

    def _collision(self, pose: np.ndarray, hidden: bool) -> tuple[str, str] | None:
        """The names of a pair that is too near. Padding counts against what the arm is told of."""
        assembly, pieces = self.assembly, self.robot.placed(self.assembly.pieces, pose)
        others = pieces + assembly.fixed + self.told + self.hidden * hidden
        told = range(first := len(pieces) + len(assembly.fixed), first + len(self.told))
        paddings = np.outer(
            [p.padding for p in assembly.pieces], [n in told for n in range(len(others))]
        )
        least = paddings + self._least_gaps[: len(others)]
        low, high = np.array([shape.bounds for shape in others]).swapaxes(0, 1)
        apart = np.maximum(low[: len(pieces), None] - high, low - high[: len(pieces), None])
        near = self._all_checked[:, : len(others)] & (apart.max(axis=2) <= least)
        for a, b in np.argwhere(near):
            if shapes.gap(pieces[a], others[b], least[a, b]) < least[a, b]:
                return pieces[a].name, others[b].name
        return None

    @functools.cached_property
    def _all_checked(self) -> np.ndarray:
        return np.hstack([self.assembly.checked, self.checked(self.told + self.hidden).T])

    @functools.cached_property
    def _least_gaps(self) -> list[float]:
        """For each shape: more than the sweeps' own allowance for rounding, wherever the arm is."""
        assembly, joints = self.assembly, len(self.robot.linkage.parents)
        shapes = [p.shape for p in assembly.pieces] + assembly.fixed + self.told + self.hidden
        return [_LEAST_GAP + rounding.at_most(joints, assembly.workspace, s) for s in shapes]


def in_order(what: str, given: Joints, chain: Chain) -> np.ndarray:
    """The planned joints."""
    names, positions = chain.names, given.positions
    if isinstance(positions, list):
        if len(positions) != len(names):
            raise ValueError(
                f"{what} has {len(positions)} numbers for the joints {', '.join(names)}"
            )
        return np.array(positions)
    if missing := [name for name in names if name not in positions]:
        last = next((joint.name for joint in reversed(positions.values())), NOTHING)
        where = dataclasses.replace(last, place="")
        raise where.error(f"{what} has no position for {', '.join(missing)}")
    return np.array([positions[name].position.number() for name in names])


def start_within_limits(pose: np.ndarray, given: Joints, chain: Chain) -> np.ndarray:
    """As in MoveIt, a start may be a little past a limit. Its first move then goes back in."""
    _check_limits("the start", pose, given, chain, PAST_A_LIMIT + 1e-9)
    return pose


def _check_limits(what: str, pose: np.ndarray, given: Joints, chain: Chain, slack: float) -> None:
    """Routes keep to the soft limits, but an end of one may lie beyond them."""
    for name, at, (low, high) in zip(chain.names, pose, chain.hard_limits, strict=True):
        if not low - slack <= at <= high + slack:
            problem = f"{what} has {name} = {at:.4g}, but its limits are {low:.4g} to {high:.4g}"
            if isinstance(given.positions, dict):
                raise given.positions[name].position.error(problem)
            raise ValueError(problem)


def _misses(chain: Chain, goal: Goal, poses: np.ndarray) -> np.ndarray:
    """For each pose, the larger of the tool's two errors as a share of its tolerance."""
    tools = chain.tip_poses(poses)
    angles = Rotation.from_matrix(goal.tool[:, :3].T @ tools[..., :3]).magnitude()
    distances = np.linalg.norm(tools[..., 3] - goal.tool[:, 3], axis=1)
    return np.maximum(distances / goal.tolerance, angles / goal.angle_tolerance)
