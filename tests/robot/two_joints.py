"""The smallest arm that the loop's checks apply to: j1 and j2 move, a stride at a time."""

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx

STRIDE = 0.15
MOVES = STRIDE * np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
SPEEDS = {"j1": 1.0, "j2": 0.7}
MODEL = cx.Model(
    num_actions=4,
    step=lambda params, state, action: state + jnp.array(MOVES, float)[action],
    is_goal=lambda goal, state: jnp.abs(goal - state).max() < 0.6 * STRIDE,
    heuristic=lambda goal, state: jnp.abs(goal - state).sum() / STRIDE,
)
AGENT = cx.cmax(
    MODEL,
    expansions=8,
    incorrect=cx.Hyperspheres(radius=0.02, threshold=0.25 * STRIDE, capacity=16),
    values=cx.CellValues(cell=lambda state: jnp.round(state / STRIDE), capacity=256),
)
_INIT = jax.jit(AGENT.init)
IS_WRONG = jax.jit(AGENT.is_wrong)


def fresh(goal, start=(0, 0)):
    return _INIT(jax.random.key(0), np.float32(start), np.float32(goal))


def readings(**changes):
    fields = {
        "names": ["j1", "j2"],
        "low": [-3, -3],
        "high": [3, 3],
        "speeds": SPEEDS,
        "strides": {"j1": STRIDE, "j2": STRIDE},
    }
    return cx.Readings(**fields | changes)
