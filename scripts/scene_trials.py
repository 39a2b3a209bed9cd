"""How often `scene` arrives in scenes with motors, for generated starts and goals.

Three of the scenes are read, unedited, from the packages `gymnasium` and `gymnasium-robotics`.
Only their files are used, so `pip install --no-deps gymnasium gymnasium-robotics` is enough.
"""

import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import tyro

import cmax_jax as cx
from cmax_domains import scene

EXAMPLES = Path(__file__).parents[1] / "examples" / "scenes"
Random = np.random.Generator
Draw = Callable[[Random, np.ndarray], list[float]]
"""Returns a goal, and may change the start that it is given."""


def _around(random: Random, least: float, most: float) -> np.ndarray:
    """Uniform in a ring."""
    angle, distance = random.uniform(-np.pi, np.pi), np.sqrt(random.uniform(least**2, most**2))
    return distance * np.array([np.cos(angle), np.sin(angle)])


def _point(random: Random, start: np.ndarray) -> list[float]:
    return [*_around(random, 1, 3), 0]


def _reacher(random: Random, start: np.ndarray) -> list[float]:
    """As in Gymnasium, the goal is anywhere within 0.2 m of the shoulder."""
    return [*_around(random, 0, 0.2), 0.01]


def _pusher(random: Random, start: np.ndarray) -> list[float]:
    """As in Gymnasium, the goal is fixed, and the object starts over 0.17 m from it."""
    start[7:9] = 0
    while np.linalg.norm(start[7:9]) <= 0.17:
        start[7:9] = random.uniform([-0.3, -0.2], [0, 0.2])
    return [0.45, -0.05, -0.275]


def _tee(random: Random, start: np.ndarray) -> list[float]:
    return [*start[2:4] + _around(random, 0.1, 0.25), 0.02, random.uniform(-np.pi, np.pi)]


def _cart(random: Random, start: np.ndarray) -> list[float]:
    """Beyond a wall that only the world has."""
    x, y, yaw = random.uniform([0.6, -0.8, -np.pi], [1.4, 0.8, np.pi])
    return [x, y, 0.06, yaw]


class Task(NamedTuple):
    """A scene, and the flags from which its settings are derived, once for all its trials."""

    package: str | None
    file: str
    body: str
    goal: tuple[float, float, float]
    draw: Draw
    flags: dict[str, Any]


_ASSETS = "envs/mujoco/assets/"
TASKS = {
    "point": Task(
        "gymnasium_robotics", "envs/assets/point/point.xml", "particle", (2, 0, 0), _point, {}
    ),
    "reacher": Task(
        "gymnasium", _ASSETS + "reacher.xml", "fingertip", (0, 0.1, 0.01), _reacher, {}
    ),
    "pusher": Task(
        "gymnasium",
        _ASSETS + "pusher_v5.xml",
        "object",
        (0.45, -0.3, -0.275),
        _pusher,
        {"tolerance": 0.05},
    ),
    "tee": Task(None, "tee.xml", "tee", (0.1, 0, 0.02), _tee, {"yaw": 0.0}),
    "cart": Task(
        None,
        "cart.xml",
        "cart",
        (1, 0, 0.06),
        _cart,
        {"yaw": 0.0, "world": EXAMPLES / "cart_world.xml"},
    ),
}


def measure(names: tuple[str, ...] = tuple(TASKS), seeds: int = 10, first_seed: int = 1000) -> None:
    """Prints each trial, with the errors that MuJoCo finds in its last state, and then a summary.

    Args:
        names: The scenes.
        seeds: How many trials each gets.
        first_seed: The seed of the first.
    """
    for name in names:
        _measure(name, TASKS[name], range(first_seed, first_seed + seeds))


def _measure(name: str, task: Task, seeds: range) -> None:
    path = _folder(task.package) / task.file
    domain = scene.domain(path, task.body, task.goal, **task.flags)
    print(domain.about, flush=True)
    agent, moves = domain.recipe()(), []
    run = jax.jit(lambda trial: cx.rollout(agent, domain.world_step, trial, domain.max_steps))
    model = mujoco.MjModel.from_xml_path(str(path))
    data = mujoco.MjData(model)
    for seed in seeds:
        trial, began = domain.make_trial(jnp.int32(seed)), time.perf_counter()
        start = np.array(trial.start)
        goal = np.array(task.draw(np.random.default_rng(seed), start), start.dtype)
        found = run(trial._replace(start=start, goal=goal, world=trial.world._replace(qpos=start)))
        data.qpos, status = np.array(found.state), cx.Status(int(found.status))
        mujoco.mj_kinematics(model, data)
        body = data.body(task.body)
        error = f"{np.linalg.norm(body.xpos - goal[:3]):.3f} m"
        if len(goal) > 3:
            error += (
                f" and {abs(np.angle(complex(*body.xmat[[0, 3]]) / np.exp(1j * goal[3]))):.2f} rad"
            )
        print(
            f"seed {seed}: {status.name} after {found.steps} moves, {found.wrong_moves} wrong, "
            f"{error} from the goal, in {time.perf_counter() - began:.1f} s",
            flush=True,
        )
        moves += [int(found.steps)] * (status == cx.Status.GOAL)
    median = f", in a median of {np.median(moves):g} moves" if moves else ""
    print(f"{name}: {len(moves)} of {len(seeds)} arrived{median}\n", flush=True)


def _folder(package: str | None) -> Path:
    if package is None:
        return EXAMPLES
    found = importlib.util.find_spec(package)
    if found is None or found.origin is None:
        raise SystemExit(f"{package} is not installed: pip install --no-deps {package}")
    return Path(found.origin).parent


if __name__ == "__main__":
    tyro.cli(measure)
