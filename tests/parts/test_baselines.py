import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_jax._search.model import CheckedModel
from tests import graphs, oracles
from tests.parts.test_learning import CORRIDOR, KEY, values_after_wandering

FAST = cx.Network(hidden=(32,), learning_rate=0.01, weight_decay=0)


def test_exact_cost_to_go_equals_dijkstra():
    cases = [graphs.random_graph(seed, safe=seed % 2 == 0) for seed in range(20)]
    trials, shuffled = graphs.trials(cases), np.random.default_rng(0).permutation(graphs.STATES)
    exact = jax.vmap(lambda *task: cx.cost_to_go(graphs.model(), shuffled, *task))
    expected = [oracles.dijkstra(g.successors, g.costs, g.goal) for g in cases]
    np.testing.assert_array_equal(exact(trials.goal, trials.params), expected)
    assert np.isinf(expected).any()


def test_greedy_tabular_q_learning_equals_plain_python():
    cases = [graphs.random_graph(seed) for seed in range(20)]
    outcomes = graphs.run_batch(cx.q_learning(graphs.model(), epsilon=0), cases)
    for graph, outcome in zip(cases, outcomes, strict=True):
        q = np.where(np.isinf(graph.costs), np.inf, graph.heuristic[:, None])
        state, actions = graph.start, []
        while state != graph.goal and len(actions) < 200:
            actions.append(q[state].argmin())
            reached = graph.truth[state, actions[-1]]
            rest = q[reached].min() * (reached != graph.goal)
            q[state, actions[-1]], state = graph.costs[state, actions[-1]] + rest, reached
        assert graphs.actions_of(outcome) == actions


def test_exploration_is_uniform_over_available_actions():
    model = dataclasses.replace(
        CORRIDOR, num_actions=3, cost=lambda p, s, a: jnp.array([1, jnp.inf, 1])[a]
    )
    agent = cx.q_learning(model, epsilon=0.4, capacity=2)
    actions = jax.vmap(lambda key: agent.act(agent.init(key, 0.0, 9.0), 0.0)[0])(
        jax.random.split(KEY, 3000)
    )
    np.testing.assert_allclose(np.bincount(actions) / 3000, [0.8, 0, 0.2], atol=0.025)


def test_deep_q_learning_learns_the_true_worth_of_moves():
    """Left and right are swapped in the world, and the initial values say nothing."""
    values = cx.MLPValues(
        features=lambda goal, state: jax.nn.one_hot(state.astype(int), 6), network=FAST
    )
    agent = cx.q_learning(CORRIDOR, 0.1, values=values, replay=cx.Replay(batch_size=16))

    def world_step(world, state, action):
        return world, CORRIDOR.step(None, state, 1 - action).clip(0, 5)

    with pytest.warns(UserWarning, match="nearly every move was judged wrong"):
        outcome = cx.rollout(agent, world_step, cx.Trial(KEY, 5.0, 0.0), 300, repeats=40)
    assert np.median(outcome.costs[-10:]) == 5
    assert outcome.costs[0] > 5


@pytest.mark.parametrize(
    "correction",
    [
        cx.NeighborCorrection(radius=0.3, capacity=256),
        cx.NetworkCorrection(network=FAST, input_scale=6, capacity=256),
    ],
)
def test_a_correction_learns_a_local_error_of_one_action(correction):
    agent = cx.rtaa(CORRIDOR, 1, correction=correction, capacity=64)

    def experience(memory, move):
        state, action = move
        slip = jnp.where((action == 1) & (state > 5), 0.5, 0)
        return agent.observe(memory, state, action, CORRIDOR.step(None, state, action) + slip)[
            0
        ], None

    moves = jnp.tile(jnp.array([2.0, 2, 8, 8]), 50), jnp.tile(jnp.array([0, 1]), 100)
    memory, _ = jax.lax.scan(experience, agent.init(KEY, 0.0, 12.0), moves)

    def planned(state, goal):
        towards = cx.rtaa(
            dataclasses.replace(CORRIDOR, heuristic=lambda g, s: abs(g - s)),
            1,
            correction=correction,
            capacity=64,
        )
        return towards.act(memory._replace(goal=goal), state)[2].plan[0]

    found = jax.vmap(planned)(jnp.array([2.1, 8.1, 8.1]), jnp.array([12.0, 12.0, 0.0]))
    np.testing.assert_allclose(found, [3.1, 9.6, 7.1], atol=0.06)


def test_kernel_values_equal_ridge_regression_in_numpy():
    model = CheckedModel(dataclasses.replace(CORRIDOR, heuristic=lambda goal, state: goal - state))
    part = cx.KernelValues(length_scale=3, ridge=0.5, support=3, max_target=20)
    states, wanted = jnp.array([[1.0, 2, 9], [2, 4, 6]]), jnp.array([[15.0, 11, 99], [14, 1e9, 50]])
    targets = cx.Targets(jnp.full(2, 12.0), states, wanted, 0 * wanted, states != 9)
    context = cx.Context(model, KEY, 12.0, None, True, 4, jnp.not_equal)
    store = part.init(context, states[0, 0])
    store, _ = jax.jit(lambda store, targets: part.improve(store, context, targets))(store, targets)

    points, residuals = np.array([1, 2, 4]), np.array([15 - 11, 14 - 10, 20 - 8])
    queries = np.arange(12.0)
    kernel = np.exp(-((queries[:, None] - points) ** 2) / 3)
    expected = 12 - queries + kernel @ np.linalg.solve(kernel[points] + 0.5 * np.eye(3), residuals)
    found = jax.vmap(lambda state: part.estimate(store, context, state).high)(queries)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_cell_values_are_shared_within_a_cell():
    values = cx.CellValues(cell=lambda state: jnp.round(state), capacity=32)
    agent = cx.cmax(CORRIDOR, 2, values=values, replay=cx.Replay(batch_size=16), capacity=4)
    np.testing.assert_array_equal(
        values_after_wandering(agent, 3, offset=0.25)[:10], np.arange(12, 2, -1)
    )
