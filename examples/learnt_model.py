"""A flax network as the model of one jumanji maze, retrained after each batch of episodes."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import jumanji
import optax

import cmax_jax as cx

env = jumanji.make("Maze-v0")
maze, _ = env.reset(jax.random.key(0))
MOVES = jnp.array([[-1, 0], [0, 1], [1, 0], [0, -1]])
CELLS = jnp.indices((10, 10)).reshape(2, -1).T
FREE = CELLS[~maze.walls.ravel()]

# For each action from a cell, the logit of being blocked.
network = nn.Sequential(
    [nn.Embed(100, 16), nn.tanh, nn.Dense(4, bias_init=nn.initializers.constant(-2))]
)
optimizer = optax.adam(0.05)


def logits(weights: Any, cell: jax.Array) -> jax.Array:
    return jnp.asarray(network.apply(weights, 10 * cell[..., 0] + cell[..., 1]))


def step(weights: Any, state: jax.Array, action: jax.Array) -> jax.Array:
    blocked = logits(weights, state)[action] > 0
    return jnp.where(blocked, state, jnp.clip(state + MOVES[action], 0, 9))


def world_step(world: None, state: jax.Array, action: jax.Array) -> tuple[None, jax.Array]:
    here = maze.replace(agent_position=type(maze.agent_position)(*state))
    here, _ = env.step(here, 4)  # staying put refreshes its mask of allowed moves
    return None, jnp.array(env.step(here, action)[0].agent_position)


@jax.jit
def retrain(weights: Any, bumped: jax.Array) -> Any:
    """A move that nobody has tried counts as free, which keeps the model optimistic."""

    def descend(_: int, carry: Any) -> Any:
        weights, state = carry
        loss = jax.grad(
            lambda w: optax.sigmoid_binary_cross_entropy(logits(w, CELLS), bumped).mean()
        )
        updates, state = optimizer.update(loss(weights), state)
        return optax.apply_updates(weights, updates), state

    return jax.lax.fori_loop(0, 200, descend, (weights, optimizer.init(weights)))[0]


model = cx.Model(4, step, lambda g, s: (s == g).all(), lambda g, s: jnp.abs(g - s).sum())
agent = cx.cmax(model, expansions=100, capacity=128, cache=128)
weights = network.init(jax.random.key(1), jnp.int32(0))
bumped, memory, surprises = jnp.zeros((100, 4)), None, []
for episode in range(4):
    starts, goals = jax.random.choice(jax.random.key(episode), FREE, (2, 8))
    trials = cx.Trial(jax.random.split(jax.random.key(episode), 8), starts, goals)
    # The eight robots share one copy of the weights. Each memory is retargeted to the new goal and
    # the new weights, so that no successor cached from the old ones is used again.
    outcomes = cx.rollout_batch(
        agent, world_step, trials, params=weights, memory=memory, keep_memory=True, record=True
    )
    memory, moves = outcomes.memory, outcomes.trajectory
    assert moves is not None
    cells = 10 * moves.states[:, :-1, 0] + moves.states[:, :-1, 1]
    bumped = bumped.at[cells, moves.actions].max(moves.wrong.astype(float))
    weights = retrain(weights, bumped)
    surprises.append(int(outcomes.wrong_moves.sum()))
    print(f"Episode {episode}: {outcomes.steps.mean():.0f} steps, {surprises[-1]} wrong moves")
    assert (outcomes.status == cx.Status.GOAL).all()
assert surprises[-1] < surprises[0] / 4
