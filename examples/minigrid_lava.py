"""MiniGrid's lava crossing as a robot. The model knows neither the lava nor the walls."""

from typing import Any

import gymnasium
import jax
import jax.numpy as jnp

import cmax_jax as cx

HEADINGS = jnp.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def step(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
    """A state is x, y and the heading. The actions are left, right and forward."""
    cell = jnp.clip(state[:2] + (action == 2) * HEADINGS[state[2]], 0, 8)
    return jnp.append(cell, (state[2] + jnp.array([-1, 1, 0])[action]) % 4)


model = cx.Model(
    num_actions=3,
    step=step,
    is_goal=lambda goal, state: (state[:2] == goal).all(),
    heuristic=lambda goal, state: jnp.abs(goal - state[:2]).sum(),
)


class Crossing:
    def __init__(self) -> None:
        self.env: Any = gymnasium.make("minigrid:MiniGrid-LavaCrossingS9N2-v0").unwrapped
        self.env.reset(seed=0)

    def observe(self) -> list[int]:
        return [*self.env.agent_pos, self.env.agent_dir]

    def move(self, action: int) -> None:
        _, reward, terminated, _, _ = self.env.step(action)
        if terminated and not reward:
            raise cx.MoveFailed

    def stop(self) -> None:
        self.env.close()


agent = cx.cmax(model, expansions=128, capacity=512)
memory = agent.init(jax.random.key(0), start=jnp.array([1, 1, 0]), goal=jnp.array([7, 7]))
for episode in range(1, 50):
    report = cx.execute(agent, Crossing(), memory)
    memory = report.memory
    print(f"Episode {episode}: {report.status.name} after {report.steps} moves")
    if report.status != cx.Status.FAILED:
        break
assert report.status == cx.Status.GOAL
