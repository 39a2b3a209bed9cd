"""A small grid whose model has the walls in its params, and whose world may have more."""

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx

SIDE, KEY = 6, jax.random.key(0)
MOVES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]], np.int32)
EMPTY = np.zeros((SIDE, SIDE), bool)
WALL = EMPTY.copy()
WALL[3, :-1] = True
START, GOAL = np.array([0, 0], np.int32), np.array([5, 0], np.int32)
BEFORE_WALL = np.array([2, 0], np.int32)


def step(walls, state, action):
    target = jnp.clip(state + jnp.asarray(MOVES)[action], 0, len(walls) - 1)
    return jnp.where(jnp.asarray(walls)[target[0], target[1]], state, target)


def world_step(walls, state, action):
    return walls, step(walls, state, action)


def over_holes(holes, state, action):
    """The model is right about where each move ends, but a hole ends the episode."""
    reached = step(jnp.zeros_like(holes), state, action)
    return holes, reached, holes[reached[0], reached[1]]


MODEL = cx.Model(
    num_actions=4,
    step=step,
    is_goal=lambda goal, state: (state == goal).all(),
    heuristic=lambda goal, state: jnp.abs(goal - state).sum(),
)
TRIAL = cx.Trial(KEY, START, GOAL, EMPTY, WALL)

SPHERES = cx.Hyperspheres(radius=0.4, threshold=0.4, capacity=16)
_NETWORK = cx.MLPValues(network=cx.Network(hidden=(4,), learning_rate=0.03))
_REPLAY = cx.Replay(updates=1, batch_size=2, capacity=8)
_SMALL = {"expansions": 3, "capacity": 64}
_BARRIERS = cx.Barriers(bodies=lambda state: state[None], radius=1.0, threshold=0.4, capacity=8)
_SHIFT = {"shift": lambda state, by: state + jnp.round(by).astype(state.dtype), "capacity": 256}
_CELLS = cx.CellValues(cell=lambda state: state, capacity=64)

# Between them these agents have every policy and every part.
AGENTS = {
    "cmax": cx.cmax(MODEL, 36, capacity=64, cache=64, keep_plan=True, barriers=_BARRIERS),
    "mlp": cx.cmax(MODEL, **_SMALL, incorrect=SPHERES, values=_NETWORK, replay=_REPLAY),
    "cmax++": cx.cmaxpp(MODEL, **_SMALL),
    "wide": cx.cmax(MODEL, 8, width=2, capacity=64, repeat_charge=cx.RepeatCharge(cell=abs)),
    "adaptive": cx.adaptive(MODEL, **_SMALL, incorrect=SPHERES, values=_CELLS),
    "rtaa": cx.rtaa(MODEL, **_SMALL, values=cx.KernelValues(length_scale=1), replay=_REPLAY),
    "knn": cx.rtaa(MODEL, **_SMALL, correction=cx.NeighborCorrection(radius=0.4, **_SHIFT)),
    "q": cx.q_learning(MODEL, 0.0, capacity=64, cache=64),
    "deep-q": cx.q_learning(MODEL, 0.0, values=_NETWORK, replay=_REPLAY),
}


def wrong_moves(outcome):
    moves = jax.device_get(outcome.trajectory)
    return [(*moves.states[t].tolist(), int(moves.actions[t])) for t in np.flatnonzero(moves.wrong)]
