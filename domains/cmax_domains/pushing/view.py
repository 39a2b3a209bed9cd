"""The table for the viewer."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.spatial.transform import Rotation

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains.pushing import physics
from cmax_domains.pushing.tables import Table

_CUBE, _TABLE = 0.025, 0.45
"""Half of their sides, in metres."""


def view(
    obstacles: bool,
    goal_radius: float,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> Iterator[cx.Shape]:
    """The domain's `view`."""
    scene, states, wrong = (
        physics.scene(obstacles),
        np.asarray(moves.states),
        np.asarray(moves.wrong),
    )
    bodies, disc = _viewing.body_poses(scene, states), False
    yield cx.Shape("told", "box", [[0, 0, -_CUBE - 0.005]], [_TABLE, _TABLE, 0.004])
    yield cx.Shape("goal", "ball", [[*trial.goal, -_CUBE]], [goal_radius, goal_radius, 0.003])
    if isinstance(trial.world, Table):
        boxes, disc = np.asarray(trial.world.layout.boxes), bool(trial.world.layout.disc)
        boxes = boxes[np.abs(boxes[:, :2]).max(axis=1) < 1]  # unused ones lie far away
        turns = Rotation.from_rotvec(boxes[:, 4:] * [0, 0, 1]).as_matrix()
        sizes = np.column_stack([boxes[:, 2:4], np.full(len(boxes), _CUBE)])
        poses = _viewing.transforms(_in_space(boxes[:, :2]), turns)
        yield cx.Shape("real" if trial.params is None else "told", "box", poses, sizes)
    else:
        fixed = scene.geom_bodyid == 0
        yield cx.Shape(
            "real", "box", scene.geom_pos[fixed], scene.geom_size[fixed].clip(max=[1, 1, _CUBE])
        )
    gripper, cube = scene.body("gripper"), scene.body("cube")
    yield _viewing.geom_shape("robot", scene, gripper.geomadr[0], bodies)
    rim = [(np.cos(a), np.sin(a), z) for a in np.linspace(0, 2 * np.pi, 32) for z in (-1, 1)]
    mesh = _viewing.wrapped(np.array(rim)) if disc else "box"
    yield _viewing.moving("object", mesh, bodies[cube.id], _CUBE)
    yield from _viewing.route(_in_space(states[:, :2]), wrong, 0.007)
    if "cube_barrier" in settings:
        aims, ends = (_in_space(s[:, [[2, 3], [0, 1]]]) for s in (moves.predicted, states[1:]))
        radii = settings["cube_barrier"], settings["gripper_barrier"]
        yield _viewing.barriers(aims, ends, wrong, radii, settings["threshold"])


def _in_space(points: np.ndarray) -> np.ndarray:
    return points @ np.eye(2, 3)
