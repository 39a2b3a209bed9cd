import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_jax._agents.agent import core_of
from cmax_jax._search import open_list
from tests import graphs, oracles
from tests.graphs import STATES

MIXED = [
    graphs.random_graph(seed, safe=seed % 2 == 0, wrong=0.35 + seed % 2 / 4) for seed in range(80)
]
SAFE = [graphs.random_graph(seed) for seed in range(1000, 1100)]


def assert_equals_oracle(agent, expansions, penalty, optimized=False):
    outcomes = graphs.run_batch(agent, MIXED, optimized=optimized)
    for graph, outcome in zip(MIXED, outcomes, strict=True):
        status, actions, cost = oracles.run(graph, expansions, 200, penalty)
        assert graphs.actions_of(outcome) == actions
        assert (cx.Status(outcome.status).name, outcome.cost) == (status, cost)
    return outcomes


@pytest.mark.parametrize(
    ("dense", "expansions", "penalty"),
    [
        (True, 1, 1e9),
        (False, 1, STATES),
        (True, 2, 1.5),
        (False, 3, 1e9),
        (True, 5, np.inf),
        (True, 11, STATES),
        (True, STATES, 1e9),
        (False, STATES, 1e9),
    ],
)
def test_cmax_equals_the_oracle(dense, expansions, penalty, strict):
    agent = cx.cmax(graphs.model(dense), expansions, penalty, capacity=STATES)
    # An optimiser could cancel out the arithmetic that keeps large penalties exact.
    outcomes = assert_equals_oracle(agent, expansions, penalty, optimized=expansions == 3)
    if penalty == 1e9:  # the precision only matters where a known wrong move is taken again
        repeats = [
            outcome.wrong_moves
            > len(set(zip(moves.states[:-1][moves.wrong], moves.actions[moves.wrong], strict=True)))
            for outcome in outcomes
            for moves in [outcome.trajectory]
        ]
        assert sum(repeats) >= 5


@pytest.mark.slow
def test_the_indexed_frontier_and_a_tiny_cache_change_nothing(monkeypatch):
    monkeypatch.setattr(open_list, "FLAT_LIMIT", 0)
    assert_equals_oracle(cx.cmax(graphs.model(), 6, 1e9, cache=8), 6, 1e9)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [STATES, None])
def test_searching_in_whole_numbers_equals_the_oracle_whether_or_not_they_fit(penalty):
    plain = graphs.model()
    model = dataclasses.replace(
        plain,
        cost=lambda *at: plain.cost(*at).astype(int),
        heuristic=lambda *at: plain.heuristic(*at).astype(int),
    )
    agent = cx.cmax(model, 5, penalty) if penalty else cx.rtaa(model, 8)
    # From the 70th on, a g or a V is too large for the packed priorities.
    scales = [4] * 70 + [2**18, 2**23] * 5
    cases = [
        graph._replace(
            costs=np.minimum(graph.costs, 2) * scale, heuristic=np.floor(graph.heuristic * scale)
        )
        for graph, scale in zip(MIXED, scales, strict=True)
    ]
    for graph, outcome in zip(cases, graphs.run_batch(agent, cases, 30, lanes=48), strict=True):
        assert graphs.actions_of(outcome) == oracles.run(graph, 5 if penalty else 8, 30, penalty)[1]
    assert core_of(agent).policy.budget.whole


@pytest.mark.slow
def test_cmax_equals_the_oracle_with_x64(monkeypatch):
    with jax.enable_x64():
        assert_equals_oracle(cx.cmax(graphs.model(False), 4, 1e9, capacity=STATES), 4, 1e9)
        monkeypatch.setattr(open_list, "FLAT_LIMIT", 0)
        assert_equals_oracle(cx.cmax(graphs.model(), 4, 1e9, cache=16), 4, 1e9)


@pytest.mark.parametrize(("dense", "expansions"), [(True, 1), (False, 5)])
def test_rtaa_equals_the_oracle(dense, expansions):
    assert_equals_oracle(
        cx.rtaa(graphs.model(dense), expansions, capacity=STATES), expansions, None
    )


@pytest.mark.slow
def test_spheres_that_hold_one_state_act_as_the_exact_set():
    spheres = cx.Hyperspheres(radius=0.5, threshold=0.5, capacity=STATES)
    assert_equals_oracle(cx.cmax(graphs.model(), 3, 1e9, incorrect=spheres), 3, 1e9)


@pytest.mark.slow
@pytest.mark.parametrize("keep_plan", [False, True])
def test_a_full_search_meets_the_second_step_bound(keep_plan):
    agent = cx.cmax(graphs.model(), STATES, STATES, keep_plan=keep_plan)
    cases = SAFE + [graph._replace(truth=graph.successors) for graph in SAFE]
    for graph, outcome in zip(cases, graphs.run_batch(agent, cases, STATES**2), strict=True):
        assert outcome.status == cx.Status.GOAL
        # The wrong moves found are at most |X|, so this is tighter than the theorem.
        assert outcome.steps <= STATES * (outcome.wrong_moves + 1)
        assert outcome.wrong_moves <= (graph.truth != graph.successors).sum()
        if outcome.wrong_moves == 0:
            assert (
                outcome.cost
                == oracles.dijkstra(graph.successors, graph.costs, graph.goal)[graph.start]
            )


def test_any_search_meets_the_first_step_bound_and_keeps_values_consistent():
    agent = cx.cmax(graphs.model(), 2, STATES)

    def run(trial):
        def step(carry, _):
            memory, state = carry
            action, memory, _ = agent.act(memory, state)
            reached = jnp.where(action >= 0, trial.world[state, action], state)
            memory, _ = agent.observe(memory, state, action, reached)
            values, wrong = memory.learnt.values.rows[:-1, 0], memory.learnt.response.rows[0][:-1]
            return (memory, reached), (values, wrong)

        memory = agent.init(trial.key, trial.start, trial.goal, trial.params)
        (_, last), history = jax.lax.scan(step, (memory, trial.start), length=STATES**2)
        return last, history

    results = jax.device_get(jax.jit(jax.vmap(run))(graphs.trials(SAFE)))
    for number, graph in enumerate(SAFE):
        last, (values, wrong) = graphs.row(results, number)
        values = np.where(np.isneginf(values), graph.heuristic, values)
        costs = np.where(wrong, STATES, graph.costs)
        assert last == graph.goal
        assert (np.diff(values, axis=0) >= 0).all()
        assert (values[..., None] <= costs + values[:, graph.successors]).all()
        assert (values[:, graph.goal] == 0).all()


def test_a_kept_plan_is_searched_for_once():
    cases = [graph._replace(truth=graph.successors) for graph in SAFE[:5]]
    agent = cx.cmax(graphs.model(), STATES, keep_plan=True)
    for graph in cases:
        memory, state = agent.init(*graphs.trial(graph)[:4]), graph.start
        optimal, work = oracles.dijkstra(graph.successors, graph.costs, graph.goal), []
        while state != graph.goal:
            action, memory, info = agent.act(memory, state)
            assert info.value == optimal[state]
            assert info.plan[0] == info.predicted == graph.truth[state, action]
            assert info.plan[-1] == graph.goal
            memory, _ = agent.observe(memory, state, action, info.predicted)
            state, work = info.predicted, [*work, int(info.simulated)]
        assert work[0] > 1
        assert set(work[1:]) <= {1}


def test_states_may_be_pytrees_of_any_dtypes():
    def step(params, state, action):
        x = state["x"] + jnp.where(action == 0, -0.5, 0.5)
        return {"x": -(0.0 - x), "flags": (~state["flags"][0], state["flags"][1])}

    model = cx.Model(2, step, lambda g, s: s["x"] == g, lambda g, s: 0.0)
    start = {"x": 1.0, "flags": (np.array([True, False]), np.int8(-3))}
    agent = cx.cmax(model, expansions=20, capacity=64)
    trial = cx.Trial(jax.random.key(0), start, -1.0)
    outcome = cx.rollout(agent, lambda w, s, a: (w, step(None, s, a)), trial)
    assert (outcome.status, outcome.steps, outcome.wrong_moves) == (cx.Status.GOAL, 4, 0)


@pytest.mark.slow
def test_trouble_ends_one_lane_and_leaves_the_others_alone():
    healthy = SAFE[:6]
    first = healthy[0]
    cut_off = np.where(first.successors == first.goal, first.start, first.successors)
    troubled = {
        cx.Status.GOAL: first._replace(start=first.goal),
        cx.Status.NO_PATH: first._replace(successors=cut_off, truth=cut_off),
        cx.Status.NON_FINITE: first._replace(costs=first.costs * np.nan),
    }
    cases = [*troubled.values(), first._replace(heuristic=first.heuristic * np.nan), *healthy]
    outcomes = graphs.run_batch(
        cx.cmax(graphs.model(False), STATES, capacity=STATES), cases, lanes=3
    )
    assert [(o.status, o.steps) for o in outcomes[:4]] == [
        (s, 0) for s in (*troubled, cx.Status.NON_FINITE)
    ]
    for graph, outcome in zip(healthy, outcomes[4:], strict=True):
        assert graphs.actions_of(outcome) == oracles.run(graph, STATES, 200, 1e9)[1]


def test_a_table_is_full_exactly_when_its_capacity_is_exceeded():
    outcomes = graphs.run_batch(cx.cmax(graphs.model(False), 1, capacity=6), SAFE)
    for graph, outcome in zip(SAFE, outcomes, strict=True):
        _, actions, _ = oracles.run(graph, 1, 200, 1e9)
        states = [int(graph.start)]
        for action in actions[:-1]:
            states.append(int(graph.truth[states[-1], action]))
        expected = cx.Status.MEMORY_FULL if len(set(states)) > 6 else cx.Status.GOAL
        assert outcome.status == expected
        assert graphs.actions_of(outcome) == actions[: outcome.steps]
    assert {o.status for o in outcomes} == {cx.Status.MEMORY_FULL, cx.Status.GOAL}


def test_nan_states_and_hopeless_values_have_their_own_statuses():
    model = cx.Model(
        num_actions=2,
        step=lambda limit, s, a: jnp.where(s > limit, jnp.nan, jnp.clip(s + 2.0 * a - 1, 0, 9)),
        is_goal=lambda goal, s: s == goal,
        heuristic=lambda goal, s: jnp.where(s == goal, 0.0, 1.0),
    )

    def world_step(limit, state, action):
        return limit, model.step(limit, state, action)

    trials = cx.Trial(
        key=jax.random.split(jax.random.key(0), 4),
        start=jnp.zeros(4),
        goal=jnp.array([9.0, 9.0, 9.0, 0.5]),
        params=jnp.array([99, 3, 99, 99]),
        world=jnp.array([99, 99, 3, 99]),
    )
    agent = cx.cmax(model, 1, capacity=16, give_up_above=20)
    statuses = [
        cx.Status(s).name for s in cx.rollout_batch(agent, world_step, trials).status.tolist()
    ]
    assert statuses == ["GOAL", "NON_FINITE", "NON_FINITE", "NO_PATH"]


def test_an_index_past_the_table_is_reported():
    model = dataclasses.replace(graphs.model(), index=lambda state: state + STATES)
    agent, trial = cx.cmax(model, 1), graphs.trial(SAFE[0])
    action, _, info = agent.act(agent.init(*trial[:4]), trial.start)
    assert (action, info.status) == (-1, cx.Status.MEMORY_FULL)
