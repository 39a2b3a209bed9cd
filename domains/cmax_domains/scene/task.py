"""The task in a scene: a body has to come near a point, and perhaps to face one way there."""

import dataclasses
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import cmax_jax as cx
from cmax_domains._compat.scene import superseded
from cmax_domains._numbers import check_positive
from cmax_domains._robots import fingerprints
from cmax_domains._robots.chain import compiled_bytes, find_point
from cmax_domains.scene import drives, engines, goals, loads, picture
from cmax_domains.scene.feedback import lacks_servo
from cmax_domains.scene.files import as_keyed, check_alike, first_pose, read_scene
from cmax_domains.scene.presets import presets
from cmax_domains.scene.problem import LATTICE, Problem
from cmax_domains.scene.pushes import Pushes
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Point, Sizes
from cmax_domains.scene.terrain import terrain
from cmax_domains.scene.view import view
from cmax_domains.scene.world import Truth

_YAW_TOLERANCE = 0.2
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
    yaw: float | None = None,
    yaw_tolerance: float = _YAW_TOLERANCE,
    motors: bool = False,
) -> cx.Domain:
    """A robot brings a body to a point or a pose, in a world that differs from the model.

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
        yaw: Where the body's x axis must point at the goal, in radians from the world's x axis.
        yaw_tolerance: How near to that yaw it must come, in radians.
        motors: Plan with motor and velocity actuators even if position actuators move the body.
    """
    for name, value in (("tolerance", tolerance), ("stride", stride), ("noise", noise or None)):
        check_positive(name, value)
    check_positive("yaw_tolerance", yaw_tolerance)
    if yaw is not None and not abs(yaw) <= 2 * np.pi:
        raise ValueError(f"yaw must be in radians, from -2π to 2π, got {yaw}")
    point = np.array(goal, float)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise ValueError(f"goal must be three finite numbers, got {goal}")
    written, files = read_scene(Path(model))
    believed = true = as_keyed(written)
    if world is not None:
        true, more = read_scene(Path(world))
        true, files = as_keyed(true), files + more
    check_alike(believed, true)
    chosen = engines.choose(engine, believed, true)
    wanted = *find_point(believed, "body", body, Path(model)), point, tolerance, stride
    start = first_pose(true if true.nkey or not believed.nkey else believed)
    hulls = goals.hull_notes([(believed, first_pose(believed)), (true, start)], point)

    def measure(servos: Servos) -> Sizes:
        return Sizes.of(servos, *wanted, yaw_tolerance=None if yaw is None else yaw_tolerance)

    try:
        servos, true_servos, measured = drives.fitted(believed, true, motors, measure)
    except ValueError as error:  # perhaps because the robot is stuck in a mesh
        raise ValueError(" ".join([f"{error}.", *hulls]) if hulls else error) from None
    # A state is `qpos`, so only the world's links can tell where the body really is.
    link, offset = find_point(true, "body", body, Path(world or model))
    sizes = dataclasses.replace(
        measured,
        target=measured.target._replace(scene=true, body=link, offset=offset),
        yaw=measured.yaw and dataclasses.replace(measured.yaw, scene=true, body=link),
    )

    def check_goal(params: None, goal: ArrayLike) -> None:
        views = (servos, measured), (true_servos, sizes)
        goals.check(views[: 1 if world is None else 2], body, np.asarray(goal, float)[:3])

    check_goal(None, point)
    remember = _REMEMBERED_BYTES // (200 + 16 * believed.nq)
    mover = cache(partial(engines.mover, chosen, servos, sizes.seconds, remember=remember))
    load_checks = int(sizes.trims.any() or loads.may_be_loaded(servos, sizes.start, sideways=False))
    pushes = Pushes.of(measured) if sizes.pusher and sizes.yaw else None
    problem = Problem(servos, sizes, mover, load_checks, *terrain(servos, sizes, point), pushes)
    checks = _WORLD_CHECKS * loads.may_be_loaded(true_servos, start, sideways=True)
    move = (
        mover(checks)
        if world is None and chosen == "mjx"
        else engines.mover(chosen, true_servos, sizes.seconds, checks)
    )
    pose = point if yaw is None else np.append(point, yaw)
    truth = Truth.of(problem, true_servos, move, start, pose, noise)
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
        fingerprint=fingerprints.of_scene(written),
        check_goal=check_goal,
        read_goal=None if yaw is None else partial(_read_goal, yaw),
    )
    if chosen == "mujoco":
        return task  # a program that calls the host cannot be stored
    facts = pose, body, tolerance, stride, sizes.tolerance, sizes.strides, sizes.seconds, noise
    return task.identified(
        compiled_bytes(written), compiled_bytes(true), yaw_tolerance, motors, *facts
    )


def _read_goal(yaw: float, params: None, goal: Any) -> np.ndarray:
    """A point that `cmax drive` is given, with the yaw of the flag."""
    return np.append(cx.from_json(goal, np.zeros(3), "a goal"), yaw).astype(jnp.result_type(float))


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
    servos, sizes = problem.servos, problem.sizes
    scene, names = servos.scene, servos.names
    motions = [*np.array(names)[~servos.rolling], *["drive", "turn"] * bool(servos.base)]
    strides = ", ".join(f"{name} {step:g}" for name, step in zip(motions, sizes.steps, strict=True))
    tolerance = f"{sizes.tolerance:g} m" + (
        f" and {sizes.yaw_tolerance:g} rad" if sizes.yaw else ""
    )
    role = (
        f"is pushed by {scene.body(sizes.pusher.body).name or 'the robot'}"
        if sizes.pusher
        else "is driven"
    )
    lines = [
        f"{body} {role}; tolerance {tolerance}; engine {engine}",
        f"strides: {strides}. A move takes {sizes.seconds:g} s and goes up to {sizes.travel:g} m",
        "heuristic: the body's distance round obstacles and barriers"
        + ", and the pusher's to get behind it" * bool(sizes.pusher),
    ]
    if servos.feedback:
        ours = ", ".join(np.array(names)[servos.ours])
        lines.append(f"a PD servo of ours drives {ours}, within the limits of each control")
    if idle := scene.nactuator - len({*servos.numbers}):
        hint = "; --motors plans with motors too" * bool(
            lacks_servo(scene).any() and not servos.feedback
        )
        lines.append(f"{idle} other actuator(s) keep their first control{hint}")
    advice = (
        "If it swings, give it more damping (kv or dampratio); if it creeps, a higher kp.",
        "It needs a stronger actuator, a lighter load, a smaller --stride or a shorter timestep.",
    )
    return lines + [
        f"The servo {names[servo]!r} never settles: it is still moving when the time for a move "
        f"is up. {advice[int(servos.ours[servo])]}"
        for servo in np.flatnonzero(sizes.unsettled)
    ]
