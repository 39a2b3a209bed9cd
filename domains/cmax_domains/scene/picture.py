"""A scene from above, or in three dimensions if its body moves in them."""

from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np
from scipy.spatial import ConvexHull

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains._robots import solids
from cmax_domains.scene.problem import Problem
from cmax_domains.scene.sizes import is_fixed, is_solid


def draw(
    problem: Problem,
    world: mujoco.MjModel,
    figure: Any,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> None:
    """The domain's `draw`."""
    model, sizes, flat = problem.servos.scene, problem.sizes, 2 not in problem.axes
    axes = figure.subplots() if flat else figure.add_subplot(projection="3d", computed_zorder=False)
    points = list(filter(None, (sizes.target, sizes.pusher)))
    paths = [point.at(moves.states) for point in points]
    first, last = (_shapes(world, state, moving=True) for state in moves.states[[0, -1]])
    known = _shapes(model, sizes.start, moving=False)
    fixed = _shapes(world, sizes.start, moving=False)
    unseen = [shape for shape in fixed if not any(np.array_equal(shape, other) for other in known)]
    seen = np.vstack([*paths, trial.goal[:3], *first, *last])
    if flat:
        middle, half = (seen.min(axis=0) + seen.max(axis=0)) / 2, 0.7 * np.ptp(seen, axis=0).max()
        low, high = middle - half, middle + half
        axes.set(
            xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x, m", ylabel="y, m", aspect=1
        )
    else:
        low, high = _drawing.frame_space(axes, np.vstack([seen, *unseen]))

    def show(shapes: list[np.ndarray], colour: str, alpha: float, label: str) -> None:
        if not flat:
            _drawing.draw_solids(
                axes, [s.clip(low, high) for s in shapes], colour, alpha / 2, label
            )
        elif shapes:
            for shape in shapes:
                outline = shape[ConvexHull(shape[:, :2], qhull_options="QJ").vertices, :2]
                axes.fill(*outline.T, color=colour, alpha=alpha, linewidth=0)
            axes.plot([], [], "s", color=colour, alpha=max(alpha, 0.3), label=label)

    show(known, _drawing.OBSTACLE, 0.25, "in the model")
    show(unseen, "#9a6700", 0.7, "not in the model")
    radii = [settings[name] for name in ("barrier", "pusher_barrier") if name in settings]
    balls = []
    for aim, end in zip(moves.predicted[moves.wrong], moves.states[1:][moves.wrong], strict=True):
        places = [point.at(np.array([aim, end])) for point in points]
        missed = (
            at[0] + radius * solids.unit_ball()
            for at, radius in zip(places, radii, strict=False)
            if np.linalg.norm(at[0] - at[1]) > settings["threshold"]
        )
        balls += list(missed)[:1]
    show(balls, _drawing.BARRIER, 0.15, "barrier")
    show(first, "#8c959f", 0.3, "at the start")
    show(last, "#8250df", 0.7, "now")
    shown = 2 if flat else 3
    if sizes.pusher:
        axes.plot(*paths[0][:, :shown].T, color="#8250df", linewidth=2.5, label="body")
    plans = np.array([points[-1].at(plan)[:, :shown] for plan in moves.plans[-1:]])
    label = "pusher" if sizes.pusher else "body"
    _drawing.draw_route(axes, paths[-1][:, :shown], plans, np.asarray(moves.wrong), label)
    _drawing.mark_goal(axes, trial.goal[:shown])
    if sizes.yaw:
        arrow = np.outer([0, 1], [np.cos(trial.goal[3]), np.sin(trial.goal[3]), 0])
        ends = trial.goal[:3] + max(sizes.target.outer, sizes.travel) * arrow
        axes.plot(*ends[:, :shown].T, color=_drawing.GOAL, label="the goal's yaw")
    _drawing.add_legend(axes)


def _shapes(scene: mujoco.MjModel, qpos: np.ndarray, moving: bool) -> list[np.ndarray]:
    data = mujoco.MjData(scene)
    data.qpos = qpos
    mujoco.mj_kinematics(scene, data)
    wanted = is_solid(scene) & (scene.geom_type != solids.PLANE)
    wanted &= is_fixed(scene) != moving
    return [solids.polytope(scene, data, geom) for geom in np.flatnonzero(wanted)]
