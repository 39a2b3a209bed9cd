"""The table from above."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains.pushing import physics

_CUBE, _BARRIER = "#8250df", "#fb8f44"


def painter(obstacles: bool, goal_radius: float) -> Callable[..., None]:
    """The domain's `draw`."""

    def draw(
        figure: Any, trial: cx.Trial, moves: cx.Trajectory, settings: Mapping[str, float]
    ) -> None:
        from matplotlib.patches import Circle, Rectangle

        axes, scene = figure.subplots(), physics.scene(obstacles)
        fixed = scene.geom_bodyid == 0
        for centre, half in zip(scene.geom_pos[fixed, :2], scene.geom_size[fixed, :2], strict=True):
            axes.add_patch(Rectangle(centre - half, *2 * half, color=_drawing.OBSTACLE))
        if obstacles:
            axes.plot([], [], "s", color=_drawing.OBSTACLE, label="obstacle (not in the model)")
        axes.add_patch(Circle(trial.goal, goal_radius, color=_drawing.GOAL, alpha=0.2))
        _drawing.mark_goal(axes, trial.goal)

        states, wrong = moves.states, np.asarray(moves.wrong)
        for centre in states[:-1][wrong, :2] if "radius" in settings else ():
            axes.add_patch(Circle(centre, settings["radius"], color=_drawing.WRONG, alpha=0.3))
        if "cube_barrier" in settings:
            for aim, miss in zip(moves.predicted, moves.predicted - states[1:], strict=True):
                bodies = ("cube_barrier", slice(2, 4)), ("gripper_barrier", slice(0, 2))
                for name, body in bodies:
                    if np.linalg.norm(miss[body]) > settings["threshold"]:
                        axes.add_patch(Circle(aim[body], settings[name], color=_BARRIER, alpha=0.2))
                        break
            axes.plot([], [], "o", color=_BARRIER, alpha=0.4, markersize=9, label="barrier")
        for (*_, x, y, yaw), filled in ((states[0], False), (states[-1], True)):
            square = Rectangle((x - 0.025, y - 0.025), 0.05, 0.05, rotation_point="center")
            square.set(angle=np.degrees(yaw), color=_CUBE, fill=filled, alpha=0.7)
            axes.add_patch(square)
        axes.plot(*states[:, 2:4].T, color=_CUBE, linewidth=2.5, label="cube")
        _drawing.draw_route(axes, states[:, :2], moves.plans[..., :2], wrong, "gripper")
        axes.set(xlim=(-0.45, 0.45), ylim=(-0.45, 0.45), xlabel="x, m", ylabel="y, m", aspect=1)
        _drawing.add_legend(axes)

    return draw
