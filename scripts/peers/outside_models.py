"""Worlds that other people wrote, and the few lines that we believe about each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import gymnasium
import gymnasium_robotics
import jax
import jax.numpy as jnp
import numpy as np
import ogbench.locomaze  # noqa: F401, since importing it registers its mazes

import cmax_jax as cx

gymnasium.register_envs(gymnasium_robotics)
_HILLTOP = 0.45


def _ball(params: None, state: jax.Array, force: jax.Array) -> jax.Array:
    """PointMaze's ball of 4.19 kg, with no walls."""
    velocity = jnp.clip(state[2:], -5, 5)
    velocity += 0.01 * (100 * force - velocity) / 4.19
    return jnp.concatenate([state[:2] + 0.01 * velocity, velocity])


def _point(params: None, state: jax.Array, control: jax.Array) -> jax.Array:
    """OGBench's point, with no walls."""
    return state + 0.2 * control


def _in_the_open(step: Callable[..., jax.Array], tolerance: float) -> cx.System:
    return cx.System(
        step=step,
        is_goal=lambda goal, state: jnp.linalg.norm(goal - state[:2]) <= tolerance,
        heuristic=lambda goal, state: jnp.linalg.norm(goal - state[:2]),
        controls=cx.Box(-1, [1, 1]),
    )


def _car(power: float, gravity: float) -> cx.System:
    def step(params: None, state: jax.Array, force: jax.Array) -> jax.Array:
        speed = state[1] + power * force[0] - gravity * jnp.cos(3 * state[0])
        speed = jnp.clip(speed, -0.07, 0.07)
        place = jnp.clip(state[0] + speed, -1.2, 0.6)
        return jnp.stack([place, jnp.where(place > -1.2, speed, jnp.maximum(speed, 0))])

    return cx.System(
        step=step,
        is_goal=lambda goal, state: (state[0] >= goal) & (state[1] >= 0),
        heuristic=lambda goal, state: jnp.maximum(goal - state[0], 0),
        controls=cx.Box(-1, [1]),
    )


@dataclasses.dataclass(frozen=True)
class World:
    """An environment as it is registered, with its own starts, goals, limit and test of success."""

    name: str
    system: cx.System
    trials: int

    @functools.cached_property
    def env(self) -> Any:
        """Made when it is first used."""
        return gymnasium.make(self.name)

    def reset(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The start and the goal."""
        np.random.seed(seed)  # OGBench draws its tasks from this
        seen, info = self.env.reset(seed=seed)
        goal = seen["desired_goal"] if isinstance(seen, dict) else info.get("goal", _HILLTOP)
        return _state(seen), np.asarray(goal, np.float32)

    def step(self, control: np.ndarray) -> tuple[np.ndarray, bool]:
        """The next state, and whether the world counts it as a success."""
        seen, _, ended, _, info = self.env.step(control)
        return _state(seen), bool(info.get("success", ended))


def _state(seen: Any) -> np.ndarray:
    return np.array(seen["observation"] if isinstance(seen, dict) else seen, np.float32)


WORLDS = {
    "u-maze": World("PointMaze_UMaze-v3", _in_the_open(_ball, 0.45), 100),
    "medium-maze": World("PointMaze_Medium-v3", _in_the_open(_ball, 0.45), 50),
    "ogbench-medium": World("pointmaze-medium-v0", _in_the_open(_point, 1.0), 25),
    "ogbench-large": World("pointmaze-large-v0", _in_the_open(_point, 1.0), 25),
    # This car believes that it can drive straight up the hill. The real one must swing.
    "car-wrong": World("MountainCarContinuous-v0", _car(power=0.003, gravity=0.002), 20),
    "car-right": World("MountainCarContinuous-v0", _car(power=0.0015, gravity=0.0025), 20),
}
