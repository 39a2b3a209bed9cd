"""A small task for the robot tests, whose world has a wall that the model lacks."""

import functools

import jax
import jax.numpy as jnp

import cmax_jax as cx

MOVES = [[1, 0], [-1, 0], [0, 1], [0, -1]]
MODEL = cx.Model(
    num_actions=4,
    step=lambda params, state, action: jnp.round(state) + jnp.array(MOVES, float)[action],
    is_goal=lambda goal, state: jnp.abs(goal - state).max() < 0.5,
    heuristic=lambda goal, state: jnp.abs(goal - jnp.round(state)).sum(),
)


def domain() -> cx.Domain:
    recipe = functools.partial(
        cx.cmax,
        MODEL,
        expansions=2,
        incorrect=cx.Hyperspheres(radius=0.4, threshold=0.4, capacity=8),
        values=cx.CellValues(cell=jnp.round, capacity=64),
    )
    return cx.Domain(
        model=MODEL,
        world_step=lambda world, state, action: (world, state),
        make_trial=lambda seed: cx.Trial(jax.random.key(seed), jnp.zeros(2), jnp.array([4.0, 0.0])),
        presets={
            "plain": {"cmax": recipe},
            "deep": {"cmax": functools.partial(recipe, expansions=3)},
        },
    )
