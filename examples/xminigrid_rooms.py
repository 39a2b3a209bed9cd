"""256 of xminigrid's four-room tasks in one call. The model has no walls."""

from typing import Any

import jax
import jax.numpy as jnp
import xminigrid
from xminigrid.core.constants import DIRECTIONS, Tiles

import cmax_jax as cx

env, settings = xminigrid.make("MiniGrid-FourRooms")


def step(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
    """A state is the row, the column and the heading. The actions are forward, right and left."""
    cell = jnp.clip(state[:2] + (action == 0) * DIRECTIONS[state[2]], 0, settings.height - 1)
    return jnp.append(cell, (state[2] + jnp.array([0, 1, -1])[action]) % 4)


model = cx.Model(
    num_actions=3,
    step=step,
    is_goal=lambda goal, state: (state[:2] == goal).all(),
    heuristic=lambda goal, state: jnp.abs(goal - state[:2]).sum(),
)


def pose(now: Any) -> jax.Array:
    return jnp.append(now.state.agent.position, now.state.agent.direction)


def world_step(now: Any, state: jax.Array, action: jax.Array) -> tuple[Any, jax.Array]:
    now = env.step(settings, now, action)
    return now, pose(now)


def make_trial(key: jax.Array) -> cx.Trial:
    now = env.reset(settings, key)
    goal = jnp.argwhere(now.state.grid[..., 0] == Tiles.GOAL, size=1)[0]
    return cx.Trial(key, pose(now), goal, world=now)


trials = jax.vmap(make_trial)(jax.random.split(jax.random.key(0), 256))
agent = cx.cmax(model, expansions=64, capacity=2048)
outcomes = cx.rollout_batch(agent, world_step, trials, max_steps=5000)
print(f"{(outcomes.status == cx.Status.GOAL).sum()} of 256 in {outcomes.steps.mean():.0f} steps")
assert (outcomes.status == cx.Status.GOAL).all()
