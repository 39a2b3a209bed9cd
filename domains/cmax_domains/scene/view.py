"""A scene for the viewer."""

from collections.abc import Iterator, Mapping

import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains.scene.problem import Problem
from cmax_domains.scene.sizes import is_fixed, is_solid


def view(
    problem: Problem,
    world: mujoco.MjModel,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> Iterator[cx.Shape]:
    """The domain's `view`."""
    sizes, states, wrong = problem.sizes, np.asarray(moves.states), np.asarray(moves.wrong)
    told, there = _fixed(problem.servos.scene, sizes.start), _fixed(world, sizes.start)
    for key, shape in (told | there).items():
        role = "real" if key not in told else "told" if key in there else "absent"
        yield cx.Shape(role, shape.mesh, shape.poses, shape.size)
    bodies, trees = _viewing.body_poses(world, states), world.body_treeid[world.body_weldid]
    for body in np.flatnonzero(trees >= 0).tolist():
        role = "object" if sizes.pusher and trees[body] == trees[sizes.target.body] else "robot"
        for geom in _viewing.visible_geoms(world, body):
            yield _viewing.geom_shape(role, world, geom, bodies)
    yield cx.Shape("goal", "ball", [trial.goal[:3]], sizes.tolerance)
    points = list(filter(None, (sizes.target, sizes.pusher)))
    yield from _viewing.route(points[-1].at(states), wrong, sizes.travel / 10)
    if radii := [settings[name] for name in ("barrier", "pusher_barrier") if name in settings]:
        aims, ends = (
            np.stack([point.at(poses).reshape(-1, 3) for point in points[: len(radii)]], axis=1)
            for poses in (moves.predicted, states[1:])
        )
        yield _viewing.barriers(aims, ends, wrong, radii, settings["threshold"])


def _fixed(scene: mujoco.MjModel, qpos: np.ndarray) -> dict[bytes, cx.Shape]:
    """The solids that stand still, by all that tells them apart."""
    bodies, geoms = _viewing.body_poses(scene, qpos[None]), is_solid(scene) & is_fixed(scene)
    shapes = [
        _viewing.geom_shape("told", scene, geom, bodies) for geom in np.flatnonzero(geoms).tolist()
    ]
    return {b"".join(np.array(a).tobytes() for a in (s.mesh, s.poses, s.size)): s for s in shapes}
