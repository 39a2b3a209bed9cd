"""A problem: a robot, what it is told, what is really there, a start and a goal."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import RigidTransform

from cmax_domains._robots.chain import Chain
from cmax_domains.motion import requests, shapes
from cmax_domains.motion.assembly import Assembly, Robot
from cmax_domains.motion.goals import ANY, Goal
from cmax_domains.motion.requests import Joints, Place
from cmax_domains.motion.scenes import Scene
from cmax_domains.motion.shapes import Shape

_LEAST_GAP = 2e-4
"""In metres. No route begins or ends nearer than this to anything."""
_PAST_A_LIMIT = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All lengths are in the frame of the robot's file."""

    robot: Robot
    assembly: Assembly
    scene: Scene
    base: RigidTransform
    told: list[Shape]
    hidden: list[Shape]
    start: np.ndarray
    goal: Goal
    files: list[Path]

    def checked(self, things: list[Shape]) -> np.ndarray:
        """`bool[things, pieces]`: the pairs that must not touch."""
        pieces = self.assembly.pieces
        rows = [[not self.scene.allows(t.name, p.shape.name) for p in pieces] for t in things]
        return np.array(rows, bool).reshape(len(things), len(pieces))

    def check_pose(self, what: str, pose: np.ndarray, hidden: bool = False) -> None:
        """Refuses a pose in collision, and names the pair."""
        moved, things = self.robot.motions(pose), self.told + self.hidden * hidden
        pieces = [piece.shape.moved(moved[piece.link]) for piece in self.assembly.pieces]
        others = pieces + self.assembly.fixed + things
        for a, b in np.argwhere(np.hstack([self.assembly.checked, self.checked(things).T])):
            if shapes.gap(pieces[a], others[b], _LEAST_GAP) < _LEAST_GAP:
                raise ValueError(
                    f"{what} is in collision: {pieces[a].name!r} touches {others[b].name!r}"
                )

    def goal_of(self, given: Joints | Place) -> Goal:
        """As arrays."""
        chain = self.robot.chain
        open_joints = np.zeros(len(chain.names)), np.full(len(chain.names), ANY)
        if isinstance(given, Joints):
            tolerances = [given.tolerances.get(n, requests.JOINT_TOLERANCE) for n in chain.names]
            pose = within_limits("the goal", in_order("the goal", given, chain), chain)
            fields: Any = pose.clip(*chain.hard_limits.T), tolerances, np.eye(3, 4), ANY, ANY
        else:
            frames = [
                self.robot.frame_pose(f, self.start, self.scene, self.base) for f in given.frames
            ]
            turn = (
                frames[1].rotation
                if given.rotation is None
                else frames[1].rotation * given.rotation
            )
            tool = np.column_stack([turn.as_matrix(), frames[0].apply(given.position)])
            angle = ANY if given.rotation is None else given.angle_tolerance
            fields = *open_joints, tool, min(given.tolerance, ANY / 2), angle
        return Goal._make(np.array(field, np.float32) for field in fields)


def in_order(what: str, given: Joints, chain: Chain, others: bool = False) -> np.ndarray:
    """The planned joints. With `others`, a dict may have more."""
    names, positions = chain.names, given.positions
    if isinstance(positions, list):
        if len(positions) != len(names):
            raise ValueError(
                f"{what} has {len(positions)} numbers for the joints {', '.join(names)}"
            )
        return np.array(positions)
    if missing := [name for name in names if name not in positions]:
        raise ValueError(f"{what} has no position for {', '.join(missing)}")
    if not others and (extra := {*positions} - {*names, *chain.described.couplings}):
        raise ValueError(
            f"{what} names {min(extra)!r}, which is not planned: the planned joints are those "
            f"that lead to one tip, here {', '.join(names)}"
        )
    return np.array([positions[name] for name in names])


def within_limits(what: str, pose: np.ndarray, chain: Chain) -> np.ndarray:
    """Routes keep to the soft limits, but an end of one may lie beyond them."""
    for name, at, (low, high) in zip(chain.names, pose, chain.hard_limits, strict=True):
        if not low - _PAST_A_LIMIT <= at <= high + _PAST_A_LIMIT:
            raise ValueError(
                f"{what} has {name} = {at:.4g}, but its limits are {low:.4g} to {high:.4g}"
            )
    return pose
