"""The task in a scene: a body has to come near a point."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains._numbers import check_positive
from cmax_domains._robots.chain import compiled_bytes, find_point
from cmax_domains._robots.description import FREE, HINGE, SLIDE
from cmax_domains.scene import engines, picture
from cmax_domains.scene.files import check_alike, read_scene
from cmax_domains.scene.presets import presets
from cmax_domains.scene.problem import Problem
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Sizes
from cmax_domains.scene.terrain import terrain

MAX_SERVOS = 64
_REMEMBERED_BYTES = 2**26


class World(NamedTuple):
    """The true motion, and the key of the sensors' noise."""

    qpos: jax.Array
    qvel: jax.Array
    key: jax.Array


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
    believed, files = read_scene(Path(model))
    true, more = (believed, []) if world is None else read_scene(Path(world))
    check_alike(believed, true)
    servos, true_servos = Servos.of(believed, "model"), Servos.of(true, "world")
    if len(servos.numbers) > MAX_SERVOS:
        raise ValueError(
            f"model has {len(servos.numbers)} position actuators; the limit is {MAX_SERVOS}"
        )
    if not np.array_equal(servos.numbers, true_servos.numbers):
        name = believed.actuator(np.setxor1d(servos.numbers, true_servos.numbers)[0]).name
        raise ValueError(
            f"world and model differ in whether actuator {name!r} is a position actuator"
        )
    chosen = engines.choose(engine, believed, true)
    sizes = Sizes.of(
        servos, *find_point(believed, "body", body, Path(model)), point, tolerance, stride
    )
    remember = _REMEMBERED_BYTES // (200 + 16 * believed.nq)
    predict = engines.mover(chosen, servos, sizes.seconds, remember)
    problem = Problem(servos, sizes, predict, *terrain(servos, sizes, point))
    move = (
        predict
        if world is None and chosen == "mjx"
        else engines.mover(chosen, true_servos, sizes.seconds)
    )
    jitter = _jitter(true, sizes)

    def world_step(now: World, state: jax.Array, action: jax.Array) -> tuple[World, jax.Array]:
        qpos, qvel = move((now.qpos, now.qvel), problem.shifts[action])
        if not noise:
            return World(qpos, qvel, now.key), qpos
        key, own = jax.random.split(jax.random.wrap_key_data(now.key))
        errors = jax.random.normal(own, qpos.shape) * (
            noise / sizes.travel * _level(believed) * sizes.units
        )
        return World(qpos, qvel, jax.random.key_data(key)), qpos + errors

    def make_trial(seed: jax.Array) -> cx.Trial:
        start_key, noise_key, agent_key = jax.random.split(jax.random.key(seed), 3)
        shares = jax.random.uniform(start_key, (believed.nq,), jnp.float32, -1, 1).astype(float)
        start = _within_limits(believed, sizes.start + jitter * shares)
        truth = World(start, jnp.zeros(believed.nv), jax.random.key_data(noise_key))
        return cx.Trial(agent_key, start, jnp.asarray(point, float), world=truth)

    task = cx.Domain(
        model=problem.model(),
        world_step=world_step,
        make_trial=make_trial,
        presets=presets(problem, cache=2**12 if chosen == "mjx" else 0),
        max_steps=400,
        draw=partial(picture.draw, problem, true),
        about=_about(problem, body, chosen),
        files=files + more,
    )
    if chosen == "mujoco":
        return task  # a program that calls the host cannot be stored
    facts = point, body, sizes.tolerance, sizes.strides, sizes.seconds, noise
    return task.identified(compiled_bytes(believed), compiled_bytes(true), *facts)


def _level(scene: mujoco.MjModel) -> np.ndarray:
    """Which of `qpos` can change without lifting or tilting a loose body."""
    by_kind = {FREE: [1, 1, 0, 0, 0, 0, 0], SLIDE: [1], HINGE: [1]}
    return np.concatenate([by_kind.get(kind, [0] * 4) for kind in scene.jnt_type])


def _within_limits(scene: mujoco.MjModel, qpos: jax.Array) -> jax.Array:
    limited = np.flatnonzero(
        scene.jnt_limited.astype(bool) & np.isin(scene.jnt_type, (HINGE, SLIDE))
    )
    bounds = np.tile([[-np.inf], [np.inf]], scene.nq)
    bounds[:, scene.jnt_qposadr[limited]] = scene.jnt_range[limited].T
    return jnp.clip(qpos, *bounds)


def _jitter(scene: mujoco.MjModel, sizes: Sizes) -> np.ndarray:
    """How far a start may be from the file's: half a move, unless that enters something."""
    data, random = mujoco.MjData(scene), np.random.default_rng(0)

    def depth(offset: np.ndarray) -> float:
        data.qpos = sizes.start + offset
        mujoco.mj_fwdPosition(scene, data)
        equalities = data.efc_pos[: data.ne]
        return float(max(-data.contact.dist.min(initial=0), np.abs(equalities).max(initial=0)))

    jitter = _level(scene) * sizes.units / 2
    allowed = depth(0 * jitter) + 0.01 * sizes.travel
    alone = [max(depth(offset), depth(-offset)) <= allowed for offset in np.diag(jitter)]
    jitter = jitter * alone
    while any(depth(jitter * random.choice([-1, 1], scene.nq)) > allowed for _ in range(64)):
        jitter = jitter / 2
    return jitter


def _about(problem: Problem, body: str, engine: str) -> str:
    scene, sizes, numbers = problem.servos.scene, problem.sizes, problem.servos.numbers
    names = [
        scene.actuator(n).name or scene.joint(j).name or str(n)
        for n, j in zip(numbers, problem.servos.joints.clip(0), strict=True)
    ]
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
    idle = scene.nu - len(numbers)
    return "\n".join(lines + [f"{idle} other actuator(s) keep their first control"] * bool(idle))
