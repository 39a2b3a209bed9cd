"""Inverse kinematics on the host, for telling whether a goal can be reached at all."""

import numpy as np

from cmax_domains._robots.chain import Chain

_STEPS = 40
_NUDGE = 1e-5
"""In radians or metres: the difference from which the Jacobian is taken."""
_LONGEST_STEP = 0.1
"""As a share of a joint's range."""
_LEVER = 0.18
"""In metres: the weight of a rotation's entries. An error of a radian then counts as 0.25 m."""


def poses_towards(
    chain: Chain,
    points: np.ndarray,
    random: np.random.Generator,
    turn: np.ndarray | None = None,
    least_step: float = 0.0,
) -> np.ndarray:
    """`[n, 3] -> [n, joints]`: from random poses, damped least squares within the limits.

    `turn` is the rotation matrix that the tip should have too. A pose is left alone once its step,
    as a share of the joints' ranges, is below `least_step`.
    """

    def measured(poses: np.ndarray) -> np.ndarray:
        if turn is None:
            return chain.tips(poses)
        tips = chain.tip_poses(poses)
        return np.hstack([tips[..., 3], _LEVER * (tips[..., :3] - turn).reshape(-1, 9)])

    points = points if turn is None else np.pad(points, ((0, 0), (0, 9)))
    (first, last), (low, high) = chain.one_turn.T, chain.limits.T
    found, ranges = random.uniform(first, last, (len(points), len(first))), last - first
    nudges = _NUDGE * np.eye(len(first) + 1, len(first), -1)
    rows = np.arange(len(points))
    for _ in range(_STEPS):
        poses = found[rows]
        tips = measured((poses[:, None] + nudges).reshape(-1, len(first)))
        tips = tips.reshape(len(poses), -1, points.shape[1])
        errors, rates = points[rows] - tips[:, 0], (tips[:, 1:] - tips[:, :1]) / _NUDGE
        # A joint that is pressed against its limit must leave the work to the others.
        pull = np.einsum("njk,nk->nj", rates, errors)
        rates *= (np.where(pull > 0, poses < high, poses > low) * ranges)[..., None]
        damping = 1e-9 + np.square(errors).sum(axis=1)[:, None, None] * (2 * np.pi) ** 2
        squares = np.einsum("njk,njl->nkl", rates, rates) + damping * np.eye(points.shape[1])
        steps = np.einsum("njk,nk->nj", rates, np.linalg.solve(squares, errors[..., None])[..., 0])
        steps /= np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP)
        found[rows] = np.clip(poses + steps * ranges, low, high)
        if not len(rows := rows[np.abs(steps).max(axis=1) >= least_step]):
            break
    return found


def nearest_approach(chain: Chain, goal: np.ndarray, near_enough: float) -> float:
    """How near a pose within the limits brings the tip to a point, obstacles aside."""
    random, nearest = np.random.default_rng(0), np.inf
    for count in (8, 256):  # a few poses settle it for nearly every goal that is good
        tips = chain.tips(poses_towards(chain, np.tile(goal, (count, 1)), random))
        nearest = min(nearest, np.linalg.norm(tips - goal, axis=1).min())
        if nearest <= near_enough:
            break
    return float(nearest)


def check_within_reach(chain: Chain, goal: np.ndarray, tolerance: float) -> None:
    """Refuses a goal that the tip cannot come near."""
    if (nearest := nearest_approach(chain, goal, tolerance)) <= tolerance:
        return
    raise ValueError(
        f"it is out of reach. Within the joints' limits the tip comes no nearer to it than "
        f"{nearest:.3g} m, and the tolerance is {tolerance:g} m. A goal is in metres, in the frame "
        "of the robot's file."
    )
