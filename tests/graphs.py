"""Random weighted graphs with wrong edges. A graph is data, so one compilation serves them all."""

from typing import NamedTuple

import jax
import numpy as np

import cmax_jax as cx
from cmax_jax._experiments.sharded import hasty_options
from tests import oracles

STATES, ACTIONS = 24, 4
OPTIMIZED = {name: True if value is False else 3 for name, value in hasty_options().items()}


class Graph(NamedTuple):
    successors: np.ndarray
    truth: np.ndarray
    costs: np.ndarray
    heuristic: np.ndarray
    start: np.ndarray
    goal: np.ndarray


def random_graph(seed, *, safe=True, wrong=0.35, states=STATES, actions=ACTIONS):
    """Has self-loops, parallel edges, unavailable actions and many ties.

    A safe graph has a ring of correct edges, so the paper's assumption holds everywhere.
    """
    rng = np.random.default_rng(seed)
    shape = (states, actions)
    successors = (np.arange(states)[:, None] + rng.integers(-3, 4, shape)) % states
    costs = rng.choice([0.25, 0.5, 0.5, 1, 1, np.inf], shape)
    truth = np.where(rng.random(shape) < wrong, rng.integers(0, states, shape), successors)
    if safe:
        ring = np.arange(states), rng.integers(0, actions, states)
        successors[ring] = truth[ring] = (np.arange(states) + 1) % states
        costs[ring] = 1
    start, goal = rng.choice(states, 2, replace=False)
    distances = np.array(oracles.dijkstra(successors, costs, goal))
    heuristic = np.minimum(distances, 3) * rng.choice([0, 0.5, 1])
    integers = (np.asarray(x, np.int32) for x in (successors, truth))
    floats = (np.asarray(x, np.float32) for x in (costs, heuristic))
    return Graph(*integers, *floats, np.int32(start), np.int32(goal))


def model(dense=True, states=STATES, actions=ACTIONS):
    return cx.Model(
        num_actions=actions,
        step=lambda params, state, action: params["successors"][state, action],
        cost=lambda params, state, action: params["costs"][state, action],
        is_goal=lambda goal, state: state == goal["state"],
        heuristic=lambda goal, state: goal["heuristic"][state],
        **({"num_states": states, "index": lambda state: state} if dense else {}),
    )


def world_step(truth, state, action):
    return truth, truth[state, action]


def trial(graph, seed=0):
    return cx.Trial(
        key=jax.random.PRNGKey(seed),
        start=graph.start,
        goal={"state": graph.goal, "heuristic": graph.heuristic},
        params={"successors": graph.successors, "costs": graph.costs},
        world=graph.truth,
    )


def trials(graphs):
    each = [trial(graph, seed) for seed, graph in enumerate(graphs)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def row(tree, number):
    return jax.tree.map(lambda leaf: leaf[number], tree)


def actions_of(outcome):
    return outcome.trajectory.actions[: outcome.steps].tolist()


def run_batch(agent, graphs, max_steps=200, optimized=False, **keywords):
    """The outcome of each graph, with its trajectory."""

    def run(trials):
        return cx.rollout_batch(agent, world_step, trials, max_steps, record=True, **keywords)

    compiled = jax.jit(run, compiler_options=OPTIMIZED if optimized else None)
    outcomes = jax.device_get(compiled(trials(graphs)))
    return [row(outcomes, number) for number in range(len(graphs))]
