"""A vehicle's trial as a picture from above, and as shapes for the viewer."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing, _viewing
from cmax_domains.vehicles.systems import Vehicle
from cmax_domains.vehicles.world import PATCH, THICKNESS, World

_BODY = 0.04
"""In metres: the radius with which a vehicle is shown. It is really a point."""


def draw(
    vehicle: Vehicle, figure: Any, trial: cx.Trial, moves: cx.Trajectory, _: Mapping[str, float]
) -> None:
    """The domain's `draw`."""
    from matplotlib.patches import Circle, Polygon
    from scipy.spatial import ConvexHull

    axes, wall = figure.subplots(), _wall(vehicle, trial.world)[:, :2]
    axes.add_patch(Circle(trial.world.patch[:2], PATCH, color="#f3d9a4", label="sticky patch"))
    axes.add_patch(Polygon(wall[ConvexHull(wall).vertices], color="#b8bfc7", label="hidden wall"))
    _drawing.draw_route(axes, moves.states[:, :2], moves.plans[..., :2], np.asarray(moves.wrong))
    _drawing.mark_goal(axes, trial.goal[:2])
    axes.set_aspect("equal", "datalim")
    _drawing.add_legend(axes)


def view(
    vehicle: Vehicle, trial: cx.Trial, moves: cx.Trajectory, _: Mapping[str, float]
) -> Iterator[cx.Shape]:
    """The domain's `view`."""
    places = _in_space(moves.states[:, : vehicle.space])
    yield cx.Shape("robot", "ball", places, _BODY, since=range(len(places)), lasts=1)
    yield cx.Shape("real", _viewing.wrapped(_wall(vehicle, trial.world)), np.zeros((1, 3)))
    height = PATCH if vehicle.space == 3 else _BODY / 4
    yield cx.Shape("real", "ball", _in_space(trial.world.patch[None]), [PATCH, PATCH, height])
    yield cx.Shape("goal", "ball", _in_space(trial.goal[None]), 2 * _BODY)
    yield from _viewing.route(places, np.asarray(moves.wrong), _BODY / 2)


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _wall(vehicle: Vehicle, world: World) -> np.ndarray:
    """`[n, 3]`: points whose hull it is."""
    middle, normal = _in_space(np.stack([world.wall, world.normal]))
    along = np.cross(normal, [0, 0, 1])
    along /= np.linalg.norm(along)
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)[:, None]
    rim = np.cos(angles) * along * world.half_length
    up = np.sin(angles) * np.cross(normal, along)
    rim += up * (world.half_length if vehicle.space == 3 else 2 * _BODY)
    return np.vstack([middle + rim + side * THICKNESS * normal for side in (-1, 1)])
