"""The task in a scene: a body has to come near a point."""

import dataclasses
from functools import cache, partial
from pathlib import Path

import mujoco
import numpy as np
from jax.typing import ArrayLike

import cmax_jax as cx
from cmax_domains._compat.scene import superseded
from cmax_domains._numbers import check_positive
from cmax_domains._robots.chain import compiled_bytes, find_point
from cmax_domains.scene import engines, goals, loads, picture
from cmax_domains.scene.files import as_keyed, check_alike, first_pose, read_scene
from cmax_domains.scene.presets import presets
from cmax_domains.scene.problem import LATTICE, Problem
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Point, Sizes
from cmax_domains.scene.terrain import terrain
from cmax_domains.scene.view import view
from cmax_domains.scene.world import Truth

MAX_SERVOS = 64
_REMEMBERED_BYTES = 2**26
_CACHED_MOVES = 2**12  # by an agent, with MJX. The native engine remembers its own
_WORLD_CHECKS = 2  # of the loads: the world's errors add up from move to move, unlike the model's


def domain(
    model: Path,
    body: str,
    goal: tuple[float, float, float],
    world: Path | None = None,
    tolerance: float | None = None,
    stride: float | None = None,
    engine: engines.Engine | None = None,
    noise: float = 0.0,
) -> cx.Domain:
    """Position actuators bring a body to a point, in a world that differs from the model.

    Its agents are cmax and rtaa.

    Args:
        model: The MJCF file that the planner believes.
        body: The body or site that is to reach the goal.
        goal: X, Y and Z in metres.
        world: The MJCF file that is true. The model if omitted.
        tolerance: How near the body must come, in metres. By default about one move.
        stride: How far a move shifts an actuator's target. By default what suits the body's size.
        engine: By default mjx on an accelerator, if it can step the scene, and otherwise mujoco.
        noise: The standard deviation of the world's sensors, in metres.
    """
    for name, value in (("tolerance", tolerance), ("stride", stride), ("noise", noise or None)):
        check_positive(name, value)
    point = np.array(goal, float)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise ValueError(f"goal must be three finite numbers, got {goal}")
    written, files = read_scene(Path(model))
    believed = true = as_keyed(written)
    if world is not None:
        true, more = read_scene(Path(world))
        true, files = as_keyed(true), files + more
    servos, true_servos = _servos(believed, true)
    chosen = engines.choose(engine, believed, true)
    wanted = *find_point(believed, "body", body, Path(model)), point, tolerance, stride
    start = first_pose(true if true.nkey or not believed.nkey else believed)
    hulls = goals.hull_notes([(believed, first_pose(believed)), (true, start)], point)
    try:
        measured = Sizes.of(servos, *wanted)
    except ValueError as error:  # perhaps because the robot is stuck in a mesh
        raise ValueError(" ".join([f"{error}.", *hulls]) if hulls else error) from None
    # A state is `qpos`, so only the world's links can tell where the body really is.
    link, offset = find_point(true, "body", body, Path(world or model))
    sizes = dataclasses.replace(
        measured, target=measured.target._replace(scene=true, body=link, offset=offset)
    )

    def check_goal(params: None, goal: ArrayLike) -> None:
        views = (servos, measured), (true_servos, sizes)
        goals.check(views[: 1 if world is None else 2], body, np.asarray(goal, float))

    check_goal(None, point)
    remember = _REMEMBERED_BYTES // (200 + 16 * believed.nq)
    mover = cache(partial(engines.mover, chosen, servos, sizes.seconds, remember=remember))
    load_checks = int(sizes.trims.any() or loads.may_be_loaded(servos, sizes.start, sideways=False))
    problem = Problem(servos, sizes, mover, load_checks, *terrain(servos, sizes, point))
    checks = _WORLD_CHECKS * loads.may_be_loaded(true_servos, start, sideways=True)
    move = (
        mover(checks)
        if world is None and chosen == "mjx"
        else engines.mover(chosen, true_servos, sizes.seconds, checks)
    )
    truth = Truth.of(problem, true_servos, move, start, point, noise)
    cached = _CACHED_MOVES if chosen == "mjx" else 0
    notes = _differences(measured.target, sizes, body) + hulls
    task = cx.Domain(
        model=problem.model(LATTICE, load_checks),
        world_step=truth.step,
        make_trial=truth.make_trial,
        presets=presets(problem, cached),
        superseded=superseded(problem, measured, written, wanted, cached),
        max_steps=400,
        draw=partial(picture.draw, problem, true),
        view=partial(view, problem, true),
        about="\n".join([*_about(problem, body, chosen), *notes]),
        files=files,
        check_goal=check_goal,
    )
    if chosen == "mujoco":
        return task  # a program that calls the host cannot be stored
    facts = point, body, tolerance, stride, sizes.tolerance, sizes.strides, sizes.seconds, noise
    return task.identified(compiled_bytes(written), compiled_bytes(true), *facts)


def _servos(believed: mujoco.MjModel, true: mujoco.MjModel) -> tuple[Servos, Servos]:
    """Those of the model and of the world, which must be the same ones."""
    check_alike(believed, true)
    ours, theirs = Servos.of(believed, "model"), Servos.of(true, "world")
    if len(ours.numbers) > MAX_SERVOS:
        raise ValueError(
            f"model has {len(ours.numbers)} position actuators; the limit is {MAX_SERVOS}"
        )
    for one, other in ((ours, theirs), (theirs, ours)):
        for name, number in zip(one.names, one.numbers, strict=True):
            if number not in other.numbers:
                raise ValueError(
                    f"world and model differ in whether actuator {name!r} is a position actuator"
                )
    return ours, theirs


def _differences(believed: Point, sizes: Sizes, body: str) -> list[str]:
    """Says so if the same `qpos`, at the start or a move from it, puts the body in two places."""
    poses = sizes.start + np.vstack([0 * sizes.units, np.diag(sizes.units)])
    if np.allclose(believed.at(poses), sizes.target.at(poses)):
        return []
    apart = np.linalg.norm(believed.at(poses) - sizes.target.at(poses), axis=1).max()
    return [
        f"Near the start, the world puts {body} up to {apart:.2g} m from where the model does. "
        "The goal test and the heuristic use its place in the world."
    ]


def _about(problem: Problem, body: str, engine: str) -> list[str]:
    scene, sizes, names = problem.servos.scene, problem.sizes, problem.servos.names
    strides = ", ".join(
        f"{name} {stride:g}" for name, stride in zip(names, sizes.strides, strict=True)
    )
    role = (
        f"is pushed by {scene.body(sizes.pusher.body).name or 'the robot'}"
        if sizes.pusher
        else "is driven"
    )
    lines = [
        f"{body} {role}; tolerance {sizes.tolerance:g} m; engine {engine}",
        f"strides: {strides}. A move takes {sizes.seconds:g} s and goes up to {sizes.travel:g} m",
        "heuristic: the body's distance round obstacles and barriers"
        + ", and the pusher's to get behind it" * bool(sizes.pusher),
    ]
    if idle := scene.nactuator - len({*problem.servos.numbers}):
        lines.append(f"{idle} other actuator(s) keep their first control")
    return lines + [
        f"The servo {names[servo]!r} never settles: it is still moving when the time for a move "
        "is up. If it swings, give it more damping (kv or dampratio); if it creeps, a higher kp."
        for servo in np.flatnonzero(sizes.unsettled)
    ]
