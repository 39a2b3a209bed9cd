"""Whether the model leaves any pose in which the tip is at a goal, and if not, why."""

import jax
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.inverse import check_within_reach, poses_towards
from cmax_domains.reach import explanations
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.survey import Survey

_ON_THE_SURFACE = 0.1
"""Of the tolerance: a goal that is no deeper than this in an obstacle is meant to touch it."""
_AT_ONCE, _ROUNDS = 32, 32


def check_goal(arm: Arm, survey: Survey, boxes: np.ndarray | None, goal: np.ndarray) -> None:
    """The domain's `check_goal`. It does not ask whether a way leads there."""
    goal = np.asarray(goal, float)
    _check_outside_obstacles(arm, survey, boxes, goal)
    check_within_reach(arm.chain, goal, arm.tolerance)
    random, overlaps = np.random.default_rng(0), jax.jit(survey.collider.overlaps)
    blocked = np.zeros((0, arm.joints))
    for turn in range(_ROUNDS):
        # The tip may stop short of the goal, on whichever side is free.
        sides = random.normal(size=(_AT_ONCE, 3))
        sides *= 0.95 * arm.tolerance * (turn % 2) / np.linalg.norm(sides, axis=1, keepdims=True)
        poses = poses_towards(arm.chain, goal + sides, random)
        arrived = np.linalg.norm(arm.chain.tips(poses) - goal, axis=1) <= arm.tolerance
        if (arrived & ~np.array(overlaps(poses.T, boxes))).any():
            return
        blocked = np.vstack([blocked, poses[arrived]])
    if len(blocked):
        raise ValueError(
            f"the tip can only get there by a collision. In each of {len(blocked)} poses that "
            "reach it, the arm touches itself or a known obstacle. "
            + explanations.blame(arm, survey, blocked)[1]
        )


def _check_outside_obstacles(
    arm: Arm, survey: Survey, boxes: np.ndarray | None, goal: np.ndarray
) -> None:
    model, data, margin = arm.chain.model, arm.chain.at_rest(), _ON_THE_SURFACE * arm.tolerance
    for geom in _obstacles(arm):
        depth = -solids.heights(data, geom, solids.faces(model, geom), goal[None])[0]
        if depth > margin:
            raise ValueError(
                f"it is {depth:.3g} m inside a known obstacle, {survey.gauge.name(geom)}."
                + survey.gauge.advice(geom)
            )
    for number, (centre, half) in enumerate([] if boxes is None else np.asarray(boxes), 1):
        if (depth := (half - np.abs(goal - centre)).min()) > margin:
            raise ValueError(f"it is {depth:.3g} m inside a known obstacle, box {number}.")


def _obstacles(arm: Arm) -> list[int]:
    """The geoms that stand still. A height field's box holds its valleys too, so it is left out."""
    model = arm.chain.model
    still = arm.linkage.frame_of[model.geom_bodyid] == 0
    return np.flatnonzero(still & (model.geom_type != solids.HEIGHT_FIELD)).tolist()
