import functools

import jax
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import door
from tests import graphs, oracles


def optimistic_graph(seed):
    """Has no path without wrong moves for sure, but none of them lands better than predicted."""
    graph = graphs.random_graph(seed, wrong=0.6)
    rng, truth = np.random.default_rng(seed), graph.truth.copy()
    true_cost = np.array(oracles.dijkstra(truth, graph.costs, graph.goal))
    predicted = graph.successors.copy()
    for move in np.ndindex(truth.shape):
        if true_cost[predicted[move]] > true_cost[truth[move]] or rng.random() < 0.3:
            predicted[move] = rng.choice(np.flatnonzero(true_cost <= true_cost[truth[move]]))
    model_cost = np.array(oracles.dijkstra(predicted, graph.costs, graph.goal), np.float32)
    return graph._replace(successors=predicted, heuristic=model_cost * (seed % 2))


SPHERES = cx.Hyperspheres(radius=0.5, threshold=0.5, capacity=graphs.STATES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        functools.partial(cx.cmaxpp, graphs.model(), 3),
        functools.partial(
            cx.adaptive, graphs.model(False), 5, incorrect=SPHERES, capacity=graphs.STATES
        ),
    ],
)
def test_repetition_ends_at_the_true_optimum(build):
    cases = [optimistic_graph(seed) for seed in range(60)]
    outcomes = cx.rollout_batch(build(), graphs.world_step, graphs.trials(cases), 2000, repeats=60)
    optimal = np.array([oracles.dijkstra(g.truth, g.costs, g.goal)[g.start] for g in cases])
    np.testing.assert_array_equal(outcomes.costs[:, -1], optimal)
    np.testing.assert_array_equal(outcomes.costs.sum(axis=1), outcomes.cost)
    assert (outcomes.costs[:, 0] > optimal).sum() > 20


@pytest.mark.slow
def test_the_adaptive_agent_follows_cmax_while_its_slack_lasts():
    cases = [graphs.random_graph(seed) for seed in range(30)]
    outcomes = graphs.run_batch(cx.adaptive(graphs.model(), 2, 24, slack=1e6), cases)
    for graph, outcome in zip(cases, outcomes, strict=True):
        assert graphs.actions_of(outcome) == oracles.run(graph, 2, 200, 24)[1]


@pytest.mark.slow
def test_every_route_through_the_doors_needs_a_wrong_move_and_cmaxpp_finds_the_best():
    domain, seeds = door.domain(), np.arange(20, dtype=np.int32)
    trials = jax.vmap(domain.make_trial)(seeds)
    outcomes = cx.rollout_batch(
        domain.recipe("cmax++", "paper")(), domain.world_step, trials, repeats=50
    )
    assert (outcomes.status == cx.Status.GOAL).all()
    assert (outcomes.wrong_moves >= 50).all()
    rows, throws = np.array(trials.world)
    start, goal = np.array(trials.start)[:, 1:], np.array(trials.goal)[:, 1:]
    best = 14 + (abs(start - rows) + abs(rows + throws - goal)).min(axis=1)
    np.testing.assert_array_equal(outcomes.costs[:, -1], best)
    np.testing.assert_array_equal(jax.vmap(domain.optimal_cost)(seeds), best)
