"""An agent that outlives one goal, one model and one episode."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from tests import oracles, rooms
from tests.rooms import AGENTS, BEFORE_WALL, EMPTY, GOAL, KEY, MODEL, START, TRIAL, WALL

FIRST = [True, False, False, False]
PLAIN = cx.cmax(MODEL, 3, capacity=64, cache=64)


@pytest.mark.parametrize("name", AGENTS)
def test_every_agent_keeps_what_it_knows_of_the_world_and_nothing_of_the_old_task(name):
    agent, other_goal = AGENTS[name], np.array([4, 0], np.int32)
    memory = blank = agent.init(*TRIAL[:4])
    assert not agent.is_wrong(memory, BEFORE_WALL).any()
    assert agent.value(memory, GOAL) == 0
    before = agent.value(memory, BEFORE_WALL)
    assert before == 3

    memory = agent.act(memory, BEFORE_WALL)[1]
    memory, info = agent.observe(memory, BEFORE_WALL, 0, BEFORE_WALL)
    assert (info.wrong, info.status) == (True, cx.Status.RUNNING)
    memory, info = agent.observe(memory, START, 0, START + rooms.MOVES[0], failed=True)
    assert (info.wrong, info.status) == (True, cx.Status.FAILED)
    assert agent.act(memory, START)[0] in (1, 2, 3)

    moved = agent.retarget(memory, other_goal)
    chex.assert_trees_all_equal_shapes_and_dtypes(moved, blank)
    assert agent.is_wrong(moved, BEFORE_WALL).tolist() == FIRST
    assert [agent.value(moved, s) for s in (BEFORE_WALL, other_goal, GOAL)] == [2, 0, 1]

    # One model has learnt the wall, and the other something else.
    elsewhere = EMPTY.copy()
    elsewhere[1, 3] = True
    for params, still_wrong in ((WALL, False), (elsewhere, True)):
        retrained = agent.retarget(memory, GOAL, params=params)
        assert agent.is_wrong(retrained, BEFORE_WALL)[0] == still_wrong
        assert agent.is_wrong(retrained, START).tolist() == FIRST
        assert agent.act(retrained, START)[0] in (1, 2, 3)
        seen = agent.observe(retrained, BEFORE_WALL, 0, BEFORE_WALL)[1]
        assert seen.predicted.tolist() == [2 + still_wrong, 0]


def test_values_rise_to_the_cost_of_the_way_round():
    memory = cx.rollout(PLAIN, rooms.world_step, TRIAL, repeats=30, keep_memory=True).memory
    assert PLAIN.value(memory, START) == 15


@pytest.mark.parametrize("build", [cx.cmax, cx.rtaa])
def test_over_twenty_goals_no_wrong_move_is_made_twice(build):
    rng = np.random.default_rng(0)
    walls = rng.random((16, 16)) < 0.25
    walls[0, 0] = False
    cells = np.indices(walls.shape, np.int32).reshape(2, -1).T
    ends = jax.vmap(jax.vmap(rooms.step, (None, None, 0)), (None, 0, None))(
        walls, cells, np.arange(4)
    )
    distances = oracles.dijkstra(np.array(ends) @ [16, 1], np.ones((256, 4)), 0)
    goals = rng.permutation(cells[np.isfinite(distances) & ~walls.ravel()])[:20]
    agent, state, wrong = build(MODEL, capacity=256), START, []
    memory = agent.init(KEY, START, START, np.zeros_like(walls))
    for goal in goals:
        trial = cx.Trial(KEY, state, world=walls)
        memory = agent.retarget(memory, goal)
        outcome = cx.rollout(agent, rooms.world_step, trial, record=True, memory=memory)
        assert (outcome.status, outcome.state.tolist()) == (cx.Status.GOAL, goal.tolist())
        memory, state, wrong = outcome.memory, outcome.state, wrong + rooms.wrong_moves(outcome)
    assert len(goals) == 20
    assert len(wrong) == len(set(wrong)) > 20


def test_cmaxpp_plans_through_what_it_saw_when_its_q_values_are_gone():
    agent = AGENTS["cmax++"]
    memory = agent.observe(agent.init(*TRIAL[:4]), BEFORE_WALL, 0, BEFORE_WALL)[0]
    memory = agent.observe(memory, START, 2, GOAL - rooms.MOVES[0])[0]  # a chute
    memory = agent.retarget(memory, GOAL + rooms.MOVES[2])
    assert agent.act(memory, BEFORE_WALL)[0] != 0
    action, _, info = agent.act(memory, START)
    assert (action, info.value) == (2, 3)


@pytest.mark.slow
def test_a_rollout_continues_from_a_memory_and_retargets_it_only_for_another_task():
    def run(memory, **changes):
        return cx.rollout(PLAIN, rooms.world_step, TRIAL._replace(**changes), memory=memory)

    memory, costs = PLAIN.init(*TRIAL[:4]), []
    for _ in range(4):
        outcome = run(memory)
        memory, costs = outcome.memory, [*costs, outcome.cost]
    assert costs == cx.rollout(PLAIN, rooms.world_step, TRIAL, repeats=4).costs.tolist()
    assert costs[0] > costs[-1]

    other = np.array([5, 2], np.int32)
    chex.assert_trees_all_equal(
        run(memory, goal=other), run(PLAIN.retarget(memory, other), goal=other)
    )
    informed = run(memory, params=WALL)
    chex.assert_trees_all_equal(informed, run(PLAIN.retarget(memory, GOAL, WALL), params=WALL))
    assert informed.wrong_moves == 0
    assert not PLAIN.is_wrong(informed.memory, BEFORE_WALL).any()


def test_an_agent_whose_history_overflowed_forgives_nothing():
    line = cx.Model(1, lambda stride, s, a: s + stride, lambda g, s: s == g, lambda g, s: 0)
    agent = cx.cmax(line, 1, capacity=2048)

    def after(count):
        def slip(state, memory):
            return agent.observe(memory, state, 0, state + 2)[0]

        memory = jax.lax.fori_loop(0, count, slip, agent.init(KEY, 0, -1, 1))
        return agent.is_wrong(agent.retarget(memory, -1, params=2), 1000)[0]

    assert jax.jit(jax.vmap(after))(jnp.array([1024, 1025])).tolist() == [False, True]


@pytest.mark.parametrize("name", ["cmax", "adaptive", "knn", "q"])
def test_a_move_that_ended_an_episode_is_never_made_again(name):
    outcome = cx.rollout(AGENTS[name], rooms.over_holes, TRIAL, 200, repeats=20, keep_memory=True)
    failures = int(np.isnan(outcome.costs).sum())
    fatal = np.array(outcome.memory.history.failures.rows).sum()
    assert outcome.status == cx.Status.GOAL
    assert 0 < failures == fatal == outcome.wrong_moves <= 11


def test_a_failure_is_learnt_even_at_the_goal_or_without_a_reading():
    model = dataclasses.replace(MODEL, step=lambda p, s, a: s + jnp.asarray(rooms.MOVES)[a])
    agent, start = cx.cmax(model, 1, capacity=8), jnp.zeros(2)

    def world_step(reading, state, action):
        return reading, reading, True

    readings = jnp.array([[1.0, 0], [jnp.nan, 0]])
    trials = jax.vmap(lambda reading: cx.Trial(KEY, start, readings[0], world=reading))(readings)
    outcomes = cx.rollout_batch(agent, world_step, trials, keep_memory=True)
    assert (outcomes.status.tolist(), outcomes.steps.tolist()) == ([cx.Status.FAILED] * 2, [1, 1])
    assert jax.vmap(agent.is_wrong, (0, None))(outcomes.memory, start).tolist() == [FIRST] * 2


@pytest.mark.slow
def test_params_that_trials_share_are_stored_once():
    def step(params, state, action):
        return rooms.step(params["weights"][:6, :6] > 0, state, action)

    agent = cx.cmax(dataclasses.replace(MODEL, step=step), 3, capacity=64, cache=64)
    blind, seeing = ({"weights": np.pad(w, (0, 494)).astype(np.float32)} for w in (EMPTY, WALL))
    starts = np.array([[0, y % 6] for y in range(40)], np.int32)
    trials = jax.vmap(lambda start: TRIAL._replace(start=start, params=None))(starts)

    def run(params, memory):
        return cx.rollout_batch(agent, rooms.world_step, trials, params=params, memory=memory)

    fresh = jax.vmap(lambda t: agent.init(*t[:3], blind), out_axes=0)(trials)._replace(params=blind)
    compiled = jax.jit(run).lower(blind, fresh).compile()
    sizes = compiled.memory_analysis()
    assert sizes.temp_size_in_bytes + sizes.output_size_in_bytes < 15 * blind["weights"].nbytes

    first = compiled(blind, fresh)
    copies = trials._replace(params=jax.vmap(lambda _: blind)(starts))
    expected = cx.rollout_batch(agent, rooms.world_step, copies)
    chex.assert_trees_all_equal(dataclasses.replace(first, memory=None), expected)
    assert first.wrong_moves.sum() > 0
    second = compiled(seeing, first.memory)
    assert (second.status == cx.Status.GOAL).all()
    assert second.wrong_moves.sum() == 0
    chex.assert_trees_all_equal(second.memory.params, seeing)
