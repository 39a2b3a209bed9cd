"""Gymnasium's FrozenLake as a robot. The model has no holes, and each fall ends an episode."""

import gymnasium
import jax
import jax.numpy as jnp

import cmax_jax as cx

MOVES = jnp.array([[0, -1], [1, 0], [0, 1], [-1, 0]])
model = cx.Model(
    num_actions=4,
    step=lambda params, state, action: jnp.clip(state + MOVES[action], 0, 7),
    is_goal=lambda goal, state: (state == goal).all(),
    heuristic=lambda goal, state: jnp.abs(goal - state).sum(),
)


class Lake:
    def __init__(self) -> None:
        self.env = gymnasium.make("FrozenLake-v1", map_name="8x8", is_slippery=False)
        self.cell, _ = self.env.reset(seed=0)

    def observe(self) -> list[int]:
        return list(divmod(self.cell, 8))

    def move(self, action: int) -> None:
        self.cell, reward, terminated, _, _ = self.env.step(action)
        if terminated and not reward:
            raise cx.MoveFailed

    def stop(self) -> None:
        self.env.close()


agent = cx.cmax(model, expansions=16, capacity=64)
memory = agent.init(jax.random.key(0), start=jnp.array([0, 0]), goal=jnp.array([7, 7]))
statuses = []
for _ in range(20):
    report = cx.execute(agent, Lake(), memory)
    memory = report.memory
    statuses.append(report.status)
falls = statuses.count(cx.Status.FAILED)
print(f"{falls} falls, and then the goal {20 - falls} times")
assert 0 < falls < 20
assert statuses[falls:] == [cx.Status.GOAL] * (20 - falls)
