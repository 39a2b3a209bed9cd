"""A flax network that learnt the wrong physics steers a puck round a wall that it never saw."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import cmax_jax as cx

network = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(2)])
optimizer = optax.adam(0.02)


def physics(state: jax.Array, force: jax.Array, thrust: float, drag: float) -> jax.Array:
    """A state is a position and a velocity in the plane."""
    velocity = state[2:] + thrust * force - drag * state[2:]
    return jnp.concatenate([state[:2] + 0.1 * velocity, velocity])


def step(weights: Any, state: jax.Array, force: jax.Array) -> jax.Array:
    velocity = jnp.asarray(network.apply(weights, jnp.concatenate([state[2:], force])))
    return jnp.concatenate([state[:2] + 0.1 * velocity, velocity])


def world_step(world: None, state: jax.Array, force: jax.Array) -> tuple[None, jax.Array]:
    """The real puck is a fifth weaker and has more drag, and a wall stops it dead."""
    after = physics(state, force, thrust=0.32, drag=0.45)
    hit = (jnp.abs(after[0] - 1) < 0.1) & (jnp.abs(after[1]) < 0.6)
    return None, jnp.where(hit, state.at[2:].set(0), after)


@jax.jit
def train(key: jax.Array) -> Any:
    """On a simulator that has other constants, and no wall."""
    samples = jax.random.uniform(key, (256, 6), minval=-1.1, maxval=1.1)

    def error(weights: Any, sample: jax.Array) -> jax.Array:
        state, force = sample[:4], sample[4:]
        return step(weights, state, force) - physics(state, force, thrust=0.4, drag=0.4)

    def descend(_: int, carry: Any) -> Any:
        weights, state = carry
        slope = jax.grad(lambda w: jnp.square(jax.vmap(error, (None, 0))(w, samples)).mean())
        updates, state = optimizer.update(slope(weights), state)
        return optax.apply_updates(weights, updates), state

    weights = network.init(key, jnp.zeros(4))
    return jax.lax.fori_loop(0, 1000, descend, (weights, optimizer.init(weights)))[0]


system = cx.System(
    step=step,
    is_goal=lambda goal, state: jnp.linalg.norm(goal - state[:2]) < 0.1,
    heuristic=lambda goal, state: jnp.linalg.norm(goal - state[:2]),
    controls=cx.Box(-1, [1, 1]),
)
weights = train(jax.random.key(0))
trial = cx.Trial(jax.random.key(1), jnp.zeros(4), jnp.array([2.0, 0.0]), params=weights)
outcome = cx.rollout(cx.continuous(system), world_step, trial, max_steps=500)
print(f"{outcome.steps} steps, {outcome.wrong_moves} wrong moves")
assert outcome.status == cx.Status.GOAL
assert outcome.wrong_moves > 0
