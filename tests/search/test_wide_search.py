"""What a search keeps when it pops many nodes at once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from tests import graphs, oracles
from tests.graphs import STATES

SAFE = [graphs.random_graph(seed) for seed in range(1000, 1060)]


def searches(cases, dense, states, **budget):
    trials = graphs.trials(cases)
    search = functools.partial(cx.search, graphs.model(dense, states), **budget)
    found = jax.device_get(jax.jit(jax.vmap(search))(trials.start, trials.goal, trials.params))
    return [graphs.row(found, number) for number in range(len(cases))]


@pytest.mark.parametrize(("dense", "expansions", "width"), [(True, 22, 3), (False, 64, 16)])
def test_a_wide_search_leaves_values_admissible_and_consistent(dense, expansions, width, strict):
    cases = [graphs.random_graph(seed, states=120) for seed in range(60)]
    again = most = 0
    for graph, found in zip(
        cases, searches(cases, dense, 120, expansions=expansions, width=width), strict=True
    ):
        closed, values = found.closed[found.is_closed], graph.heuristic.copy()
        optimal = np.array(oracles.dijkstra(graph.successors, graph.costs, graph.goal))
        assert (found.closed_values[found.is_closed] >= values[closed]).all()
        np.maximum.at(values, closed, found.closed_values[found.is_closed])
        assert (values <= optimal).all()
        assert (values[:, None] <= graph.costs + values[graph.successors]).all()
        # The first move is tight, which is what bounds the steps.
        move = graph.start, found.action
        assert (
            found.value == values[graph.start] == graph.costs[move] + values[graph.successors[move]]
        )
        again, most = again + len(closed) - len(set(closed)), max(most, len(closed))
    assert again > 0
    assert 2 * expansions / width < most <= expansions


def test_with_enough_rounds_it_finds_the_cheapest_path_or_that_there_is_none():
    cases = [graphs.random_graph(seed, safe=seed % 2 == 0) for seed in range(60)]
    cases += [
        graph._replace(
            successors=np.where(graph.successors == graph.goal, graph.start, graph.successors)
        )
        for graph in SAFE[:5]
    ]
    for graph, found in zip(
        cases, searches(cases, True, STATES, expansions=10**6, width=4), strict=True
    ):
        optimal = oracles.dijkstra(graph.successors, graph.costs, graph.goal)[graph.start]
        assert found.value == optimal
        assert found.status == (cx.Status.RUNNING if optimal < np.inf else cx.Status.NO_PATH)
        assert optimal == np.inf or found.best == graph.goal


@pytest.mark.parametrize(
    "agent",
    [
        cx.cmax(graphs.model(), 8, 1e9, width=4),
        cx.cmax(graphs.model(False), 40, STATES, width=8, capacity=STATES, cache=8, keep_plan=True),
        cx.rtaa(graphs.model(), 6, width=2, replay=cx.Replay(updates=1, batch_size=3)),
        cx.cmaxpp(graphs.model(), 9, width=3),
    ],
    ids=["cmax", "kept plan", "rtaa", "cmax++"],
)
@pytest.mark.slow
def test_every_searching_agent_arrives_within_the_step_bound(agent):
    for graph, outcome in zip(SAFE, graphs.run_batch(agent, SAFE, STATES**2, lanes=7), strict=True):
        moves, steps = outcome.trajectory, outcome.steps
        assert outcome.status == cx.Status.GOAL
        expected = graph.successors[moves.states[:steps], moves.actions[:steps]]
        np.testing.assert_array_equal(moves.predicted[:steps], expected)
        assert moves.plans[0, 0] == expected[0]


@pytest.mark.slow
def test_a_repeat_charge_ends_a_cycle_of_small_errors_and_is_gone_after_the_goal():
    # The model believes that a nudge arrives. It does nothing, by less than the threshold.
    model = cx.Model(
        num_actions=2,
        step=lambda p, s, a: s + jnp.where(a == 0, 0.25, 0.5),
        cost=lambda p, s, a: jnp.where(a == 0, 1.0, 3.5),
        is_goal=lambda g, s: s >= g,
        heuristic=lambda g, s: 0.0,
    )
    spheres = cx.Hyperspheres(radius=0, threshold=0.3, capacity=4)
    trial = cx.Trial(jax.random.key(0), 0.0, 0.25)

    def run(**charge):
        agent = cx.cmax(
            model,
            4,
            width=2,
            incorrect=spheres,
            values=cx.CellValues(cell=jnp.round, capacity=4),
            **charge,
        )
        return cx.rollout(agent, lambda w, s, a: (w, s + 0.5 * a), trial, 20, repeats=3)

    assert run().status == cx.Status.STEP_LIMIT
    assert run(repeat_charge=cx.RepeatCharge(cell=jnp.round)).costs.tolist() == [3 + 3.5] * 3
