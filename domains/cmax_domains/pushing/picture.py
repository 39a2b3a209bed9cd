"""The table from above."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains.pushing import physics
from cmax_domains.pushing.tables import Table

_CUBE = "#8250df"


def painter(obstacles: bool, goal_radius: float, known: bool = False) -> Callable[..., None]:
    """The domain's `draw`."""

    def draw(
        figure: Any, trial: cx.Trial, moves: cx.Trajectory, settings: Mapping[str, float]
    ) -> None:
        from matplotlib.patches import Circle, Rectangle

        axes, scene = figure.subplots(), physics.scene(obstacles)
        fixed = scene.geom_bodyid == 0
        usual = np.column_stack(
            [scene.geom_pos[fixed, :2], scene.geom_size[fixed, :2], np.zeros(fixed.sum())]
        )
        boxes, disc = trial.world.layout if isinstance(trial.world, Table) else (usual, False)
        for box in boxes:
            shape = Rectangle(box[:2] - box[2:4], *2 * box[2:4], rotation_point="center")
            axes.add_patch(shape).set(angle=np.degrees(box[4]), color=_drawing.OBSTACLE)
        if obstacles:
            label = "obstacle" + " (not in the model)" * (not known)
            axes.plot([], [], "s", color=_drawing.OBSTACLE, label=label)
        axes.add_patch(Circle(trial.goal, goal_radius, color=_drawing.GOAL, alpha=0.2))
        _drawing.mark_goal(axes, trial.goal)

        states, wrong = moves.states, np.asarray(moves.wrong)
        for centre in states[:-1][wrong, :2] if "radius" in settings else ():
            axes.add_patch(Circle(centre, settings["radius"], color=_drawing.WRONG, alpha=0.3))
        if "cube_barrier" in settings:
            for aim, miss in zip(
                moves.predicted[wrong], (moves.predicted - states[1:])[wrong], strict=True
            ):
                bodies = ("cube_barrier", slice(2, 4)), ("gripper_barrier", slice(0, 2))
                for name, body in bodies:
                    if np.linalg.norm(miss[body]) > settings["threshold"]:
                        axes.add_patch(
                            Circle(aim[body], settings[name], color=_drawing.BARRIER, alpha=0.2)
                        )
                        break
            axes.plot([], [], "o", color=_drawing.BARRIER, alpha=0.4, markersize=9, label="barrier")
        for (*_, x, y, yaw), filled in ((states[0], False), (states[-1], True)):
            square = Rectangle(
                (x - 0.025, y - 0.025), 0.05, 0.05, angle=np.degrees(yaw), rotation_point="center"
            )
            axes.add_patch(Circle((x, y), 0.025) if disc else square).set(
                color=_CUBE, fill=filled, alpha=0.7
            )
        axes.plot(*states[:, 2:4].T, color=_CUBE, linewidth=2.5, label="cube")
        _drawing.draw_route(axes, states[:, :2], moves.plans[..., :2], wrong, "gripper")
        axes.set(xlim=(-0.45, 0.45), ylim=(-0.45, 0.45), xlabel="x, m", ylabel="y, m", aspect=1)
        _drawing.add_legend(axes)

    return draw
