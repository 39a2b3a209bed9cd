"""256 of jumanji's mazes in one call. The model has no walls."""

from typing import Any

import jax
import jax.numpy as jnp
import jumanji

import cmax_jax as cx

env = jumanji.make("Maze-v0")
MOVES = jnp.array([[-1, 0], [0, 1], [1, 0], [0, -1]])
LAST = jnp.array([env.num_rows, env.num_cols]) - 1

model = cx.Model(
    num_actions=4,
    step=lambda params, state, action: jnp.clip(state + MOVES[action], 0, LAST),
    is_goal=lambda goal, state: (state == goal).all(),
    heuristic=lambda goal, state: jnp.abs(goal - state).sum(),
)


# The environment's state has a key and a step count, so it is the world. The agent's is the cell.
def world_step(maze: Any, state: jax.Array, action: jax.Array) -> tuple[Any, jax.Array]:
    maze, _ = env.step(maze, action)
    return maze, jnp.array(maze.agent_position)


def make_trial(key: jax.Array) -> cx.Trial:
    maze, _ = env.reset(key)
    return cx.Trial(
        key, jnp.array(maze.agent_position), jnp.array(maze.target_position), world=maze
    )


trials = jax.vmap(make_trial)(jax.random.split(jax.random.key(0), 256))
outcomes = cx.rollout_batch(cx.cmax(model, expansions=100, capacity=128), world_step, trials)
print(f"{(outcomes.status == cx.Status.GOAL).sum()} of 256 in {outcomes.steps.mean():.0f} steps")
assert (outcomes.status == cx.Status.GOAL).all()
