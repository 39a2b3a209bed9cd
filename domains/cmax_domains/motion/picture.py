"""The arm in three dimensions, among what it was told of and what it was not."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.kinematics import motions_of
from cmax_domains.motion.shapes import Shape

_LARGEST_FRAMED = 1.6
"""In metres. A floor or a wall is cut off by the edge of the picture."""


def draw(
    arm: Arm, figure: Any, trial: cx.Trial, moves: cx.Trajectory, settings: Mapping[str, float]
) -> None:
    """The domain's `draw`."""
    axes, body = figure.add_subplot(projection="3d", computed_zorder=False), trial.params.body
    goal = trial.goal.goal
    # Padded to a few sizes, so that the frames of an animation share a compiled program.
    poses = np.vstack([goal.joints, moves.states])
    padded = np.pad(poses, ((0, -len(poses) % 256), (0, 0)))
    motions = np.array(_motions(arm, body.screws, padded.T)).transpose(3, 0, 2, 1)[: len(poses)]
    tips = motions[:, arm.linkage.tip_frame] @ np.append(body.tip[:, 3], 1)
    aim, seen = goal.tool[:, 3] if goal.is_place else tips[0], [tips[1:]]
    for motion, colour, alpha, label in (
        (motions[1], "#8c959f", 0.12, "arm at the start"),
        (motions[-1], "#8250df", 0.45, "arm now"),
    ):
        own = motion[body.frames]
        shapes = _outlines(
            own[..., :3] @ body.vertices + own[..., 3:], body.balls, (body.radii > 0).sum()
        )
        _drawing.draw_solids(axes, shapes, colour, alpha, label)
        seen += shapes
    known, hidden = (
        _outlines(o.vertices, o.balls, o.count)
        for o in (trial.params.obstacles, trial.world.hidden)
    )
    small = [shape for shape in known + hidden if np.ptp(shape, axis=0).max() < _LARGEST_FRAMED]
    low, high = _drawing.frame_space(axes, np.vstack([*seen, aim[None], *small]))
    _drawing.draw_solids(
        axes, [s.clip(low, high) for s in known], _drawing.OBSTACLE, 0.15, "in the model"
    )
    _drawing.draw_solids(axes, [s.clip(low, high) for s in hidden], "#9a6700", 0.25, "hidden")
    _drawing.draw_route(axes, tips[1:], np.zeros((0, 1, 3)), np.asarray(moves.wrong), "tool")
    _drawing.mark_goal(axes, aim)
    axes.view_init(elev=20, azim=np.degrees(np.arctan2(aim[1], aim[0])) - 125)  # over its shoulder
    _drawing.add_legend(axes)


@partial(jax.jit, static_argnums=0)
def _motions(arm: Arm, screws: jax.Array, poses: jax.Array) -> jax.Array:
    return motions_of(arm.linkage, screws, poses)


def _outlines(vertices: np.ndarray, balls: np.ndarray, count: int) -> list[np.ndarray]:
    return [Shape("", vertices[n].T, balls[n], np.eye(3)).outline() for n in range(count)]
