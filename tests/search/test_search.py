import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_jax._search import open_list
from tests import graphs, oracles


@pytest.mark.parametrize(
    ("expansions", "indexed"), [(1, False), (7, False), (7, True), (300, True)]
)
def test_search_equals_plain_a_star(expansions, indexed, monkeypatch, strict):
    if indexed:
        monkeypatch.setattr(open_list, "FLAT_LIMIT", 0)
    states = 300
    cases = [graphs.random_graph(seed, safe=seed % 3 > 0, states=states) for seed in range(30)]
    trials = graphs.trials(cases)
    search = functools.partial(cx.search, graphs.model(False), expansions=expansions)
    found = jax.device_get(jax.jit(jax.vmap(search))(trials.start, trials.goal, trials.params))
    for number, graph in enumerate(cases):
        values, own = graph.heuristic.tolist(), graphs.row(found, number)

        def edges(state, graph=graph):
            return zip(graph.successors[state].tolist(), graph.costs[state].tolist(), strict=True)

        action, value, closed = oracles.search(
            graph.start.item(), graph.goal, edges, values, expansions
        )
        assert own.value == value
        if action is None:
            assert (own.status, own.action) == (cx.Status.NO_PATH, -1)
            continue
        assert (own.status, own.action) == (cx.Status.RUNNING, action)
        assert own.closed[own.is_closed].tolist() == closed
        assert own.closed_values[own.is_closed].tolist() == [values[state] for state in closed]


LINE = cx.Model(
    num_actions=2,
    step=lambda stride, state, action: state + stride * (2 * action - 1),
    is_goal=lambda goal, state: state == goal,
    heuristic=lambda goal, state: 0,
)


def test_a_value_function_replaces_the_heuristic_under_nested_vmaps():
    def first_action(stride, goal):
        model = dataclasses.replace(LINE, step=lambda _, s, a: LINE.step(stride, s, a))
        return cx.search(model, 0, goal, expansions=2, value=lambda g, s: jnp.abs(g - s)).action

    table = jax.jit(jax.vmap(jax.vmap(first_action, (None, 0)), (0, None)))
    np.testing.assert_array_equal(
        table(jnp.array([1, -1]), jnp.array([9, -9, 0])), [[1, 0, -1], [0, 1, -1]]
    )
