"""Judges, rules and values of a user's own, and moves that are proposed state by state."""

import dataclasses

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from tests import graphs, oracles
from tests.graphs import ACTIONS, STATES
from tests.rooms import KEY

GRAPHS = [graphs.random_graph(seed) for seed in range(24)]


class Differs(cx.Judge):
    def differ(self, predicted, reached):
        return predicted != reached


@dataclasses.dataclass(frozen=True)
class Dear(cx.Rule):
    price: float

    def init(self, context, start):
        return jnp.zeros((STATES, ACTIONS), bool)

    def revise(self, wrong, context, state, edges):
        dear = wrong[state] & (edges.costs < jnp.inf)
        return edges._replace(costs=jnp.where(dear, self.price, edges.costs))

    def learn(self, wrong, context, lesson):
        return wrong.at[lesson.state, lesson.action].max(lesson.wrong), False


class Listed(cx.Values):
    def init(self, context, start):
        return context.goal["heuristic"]

    def estimate(self, values, context, state):
        return values[state]

    def improve(self, values, context, targets):
        rows = jnp.where(targets.mask, targets.states, STATES)
        return values.at[rows].set(targets.values, mode="drop"), False


def own_cmax(price=24.0):
    return cx.planner(graphs.model(), Dear(price), judge=Differs(), values=Listed(), expansions=4)


def test_cmax_made_of_ones_own_parts_equals_the_oracle():
    for graph, end in zip(GRAPHS, graphs.run_batch(own_cmax(), GRAPHS, lanes=5), strict=True):
        assert graphs.actions_of(end) == oracles.run(graph, 4, 200, 24)[1]


def test_ones_own_rule_is_saved_and_forgets_without_being_written_to(tmp_path):
    agent, trial = own_cmax(), graphs.trial(GRAPHS[0])
    memory = blank = agent.init(*trial[:4])
    for state in (3, 4):
        memory = agent.observe(memory, state, 1, (GRAPHS[0].successors[state, 1] + 1) % STATES)[0]
    chex.assert_trees_all_equal(agent.observe(memory, 5, 0, 17, active=False)[0], memory)
    assert np.argwhere(agent.forget(memory, older_than=1).learnt.Dear).tolist() == [[4, 1]]
    cx.save_memory(tmp_path / "m", agent, memory)
    chex.assert_trees_all_equal(cx.load_memory(tmp_path / "m", agent, blank), memory)
    with pytest.raises(ValueError, match=r"rules\.Dear\.price is 24\.0 there and 3\.0 here"):
        cx.load_memory(tmp_path / "m", own_cmax(3.0), blank)


@dataclasses.dataclass(frozen=True)
class Affine(cx.Rule):
    times: float
    plus: float

    def revise(self, store, context, state, edges):
        return edges._replace(costs=self.times * edges.costs + self.plus)


LINE = cx.Model(1, lambda p, s, a: s + 1, lambda g, s: s == g, lambda g, s: 0)


def test_rules_apply_in_order_however_their_chains_are_nested():
    double, add = Affine(2, 0), Affine(1, 3)
    for rules, cost in (
        ((double, add), 5),
        ((add, None, double), 8),
        ((cx.chain(add, cx.chain(double)), add), 11),
        ((), 1),
    ):
        agent = cx.planner(LINE, *rules, capacity=4)
        assert agent.act(agent.init(KEY, 0, 1), 0)[2].value == cost


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("revise", lambda edges: edges.costs, "Bad.revise's result must be Edges"),
        ("revise", lambda edges: edges._replace(costs=1.0), r"Bad.revise's result.costs has shape"),
        ("learn", lambda lesson: None, r"Bad.learn must return a pair"),
        ("learn", lambda lesson: (1, False), "Bad.learn's store has structure"),
    ],
)
def test_a_rules_mistake_is_named(method, result, message):
    rule = type("Bad", (cx.Rule,), {method: lambda *given: result(given[-1])})()
    with pytest.raises((TypeError, ValueError), match=message):
        cx.rollout(cx.planner(LINE, rule), lambda w, s, a: (w, s + 1), cx.Trial(KEY, 0, 2))


def test_a_list_or_a_class_is_no_rule():
    for wrong in ([cx.Retry()], cx.Retry):
        with pytest.raises(TypeError, match="a rule must be Rule"):
            cx.planner(LINE, wrong)


def distinct(graph):
    """No state has two actions with one target, so a proposed move's target names its cost."""
    offsets = np.random.default_rng(0).permuted(np.tile([-2, -1, 1, 2], (STATES, 1)), axis=1)
    successors = ((np.arange(STATES)[:, None] + offsets) % STATES).astype(np.int32)
    truth = np.where(graph.truth == graph.successors, successors, graph.truth)
    return graph._replace(successors=successors, truth=truth, heuristic=0 * graph.heuristic)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"cache": 8, "width": 2}, {"keep_plan": True}])
def test_proposed_moves_are_searched_as_fixed_ones_are(settings):
    def cost(params, state, target):
        return jnp.where(params["successors"][state] == target, params["costs"][state], 0).sum()

    proposals = cx.Proposals(count=3, targets=lambda p, g, s, _: p["successors"][s, 1:], cost=cost)
    model = dataclasses.replace(graphs.model(actions=1), proposals=proposals)
    cases = [distinct(graph) for graph in GRAPHS]
    fixed = graphs.run_batch(cx.cmax(graphs.model(), 6, 24, **settings), cases)
    proposed = cx.rollout_batch(
        cx.cmax(model, 6, 24, **settings),
        lambda truth, state, action, target: graphs.world_step(truth, state, action),
        graphs.trials(cases),
        200,
        record=True,
    )
    for row, (graph, end) in enumerate(zip(cases, fixed, strict=True)):
        assert graphs.actions_of(graphs.row(proposed, row)) == graphs.actions_of(end)
        assert proposed.cost[row] == end.cost
        assert settings or graphs.actions_of(end) == oracles.run(graph, 6, 200, 24)[1]


LEAPS = cx.Model(
    2,
    lambda params, state, action: state + 2 * action - 1,
    lambda goal, state: state == goal,
    lambda goal, state: jnp.minimum(abs(goal - state), 2),
    proposals=cx.Proposals(
        count=1,
        targets=lambda params, goal, state, guide: (goal if guide is None else guide)[None],
        cost=lambda params, state, target: 2.0,
    ),
)


def test_a_wrong_proposal_is_condemned_only_while_it_has_the_same_target():
    agent = cx.cmax(LEAPS, capacity=64)
    action, memory, info = agent.act(agent.init(KEY, 0, 9), 0)
    assert (action, info.predicted, cx.search(LEAPS, 0, 9, expansions=2).action) == (2, 9, 2)
    memory, seen = agent.observe(memory, 0, action, 0)
    assert (seen.wrong, seen.predicted, agent.act(memory, 0)[0] < 2) == (True, 9, True)
    assert agent.act(agent.retarget(memory, 7), 0)[0] == 2
    assert agent.act(agent.retarget(agent.retarget(memory, 7), 9, None), 0)[0] < 2
    assert agent.act(agent.forget(memory, where=lambda state: state == 9), 0)[0] == 2


def test_a_guide_proposes_and_the_world_is_told_the_target():
    guide = cx.Guide(prepare=lambda now: now.goal - 1, heuristic=lambda _, goal, s: abs(goal - s))
    agent = cx.cmax(LEAPS, guide=guide, capacity=64)
    end = cx.rollout(agent, lambda world, s, a, target: (world, target), cx.Trial(KEY, 0, 9))
    assert (end.status, end.steps, end.cost) == (cx.Status.GOAL, 2, 3)
    blind = type("Blind", (), dict.fromkeys(("observe", "move", "stop"), print))()
    with pytest.raises(ValueError, match="wants_targets"):
        cx.execute(agent, blind, agent.init(KEY, 0, 9))
    with pytest.raises(ValueError, match="fixed set of actions"):
        cx.q_learning(LEAPS)


def test_a_failed_proposal_bans_its_target_and_no_other():
    agent = cx.planner(LEAPS, expansions=1, capacity=8)  # no rule, so only the failures count
    memory = agent.init(KEY, 0, 9)
    for goal in (9, 7):
        action, memory, _ = agent.act(agent.retarget(memory, goal), 0)
        assert action == 2
        memory = agent.observe(memory, 0, action, 0, failed=True)[0]
    leaps = [agent.act(agent.retarget(memory, goal), 0)[0] == 2 for goal in (9, 8, 7)]
    assert leaps == [False, True, False]
    assert agent.act(memory, 1)[0] == 2
    assert memory.history.moves.predicted[:2].tolist() == [9, 7]


@dataclasses.dataclass(frozen=True)
class Shortcut(cx.Rule):
    action: int | None

    def revise(self, store, context, state, edges):
        return edges._replace(to_goal=None if self.action is None else jnp.arange(3) == self.action)


def test_a_rule_keeps_the_edges_that_an_earlier_one_led_to_the_goal():
    rules = cx.chain(Shortcut(0), Shortcut(None), Shortcut(2))
    edges = rules.revise(dict.fromkeys(rules.links), None, 0, cx.Edges(*jnp.ones((4, 3))))
    assert edges.to_goal.tolist() == [True, False, True]


def test_retry_without_doubt_leaves_an_unavailable_move_unavailable():
    model = dataclasses.replace(
        LEAPS, proposals=None, cost=lambda params, state, action: jnp.where(action, 1.0, jnp.inf)
    )
    agent = cx.planner(model, cx.Retry(doubt=0), expansions=1, capacity=8)
    action, _, info = agent.act(agent.init(KEY, 0, 9), 0)
    assert (action, info.status, info.value) == (1, cx.Status.RUNNING, 3)
