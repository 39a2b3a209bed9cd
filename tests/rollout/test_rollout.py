import re

import chex
import jax
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import icy_grid
from tests import graphs

CASES = [graphs.random_graph(seed, safe=seed % 3 > 0) for seed in range(12)]


def python_loop(agent, trial, max_steps):
    memory, state, actions = agent.init(*trial[:4]), trial.start, []
    while len(actions) < max_steps:
        action, memory, info = agent.act(memory, state)
        if info.status != cx.Status.RUNNING:
            break
        reached = trial.world[state, action]
        memory, _ = agent.observe(memory, state, action, reached)
        state, actions = reached, [*actions, int(action)]
    return actions


@pytest.mark.slow
@pytest.mark.parametrize("replay", [None, cx.Replay(updates=2, batch_size=3, capacity=5)])
def test_every_way_of_running_agrees(replay):
    agent = cx.cmax(graphs.model(False), 2, capacity=32, replay=replay)
    batch = graphs.run_batch(agent, CASES, 20, lanes=5)
    for seed, (graph, expected) in enumerate(zip(CASES, batch, strict=True)):
        trial = graphs.trial(graph, seed)
        single = cx.rollout(agent, graphs.world_step, trial, 20, record=True)
        chex.assert_trees_all_equal(jax.device_get(single), expected)
        assert python_loop(agent, trial, 20) == graphs.actions_of(expected)


@pytest.mark.slow
def test_a_trial_does_not_depend_on_its_batch():
    agent = cx.cmax(graphs.model(), 3, cache=16)
    expected = graphs.run_batch(agent, CASES, 20)
    chex.assert_trees_all_equal(graphs.run_batch(agent, CASES[:4:-1], 20, lanes=2), expected[:4:-1])
    vmapped = jax.vmap(lambda trial: cx.rollout(agent, graphs.world_step, trial, 20, record=True))
    outcomes = jax.device_get(vmapped(graphs.trials(CASES)))
    chex.assert_trees_all_equal([graphs.row(outcomes, i) for i in range(len(CASES))], expected)

    for graph, outcome in zip(CASES, expected, strict=True):
        moves, steps = outcome.trajectory, outcome.steps
        taken = moves.states[:steps], moves.actions[:steps]
        np.testing.assert_array_equal(moves.states[1 : steps + 1], graph.truth[taken])
        np.testing.assert_array_equal(moves.plans[:steps, 0], graph.successors[taken])
        np.testing.assert_array_equal(moves.wrong[:steps], (graph.truth != graph.successors)[taken])
        assert (moves.states[0], moves.states[steps]) == (graph.start, outcome.state)
        assert (moves.actions[steps:] == -1).all()


def test_no_steps_are_taken_when_none_are_allowed():
    cases = [CASES[0], CASES[0]._replace(start=CASES[0].goal)]
    outcomes = graphs.run_batch(cx.cmax(graphs.model(), 1), cases, 0)
    assert [(o.status, o.steps) for o in outcomes] == [
        (cx.Status.STEP_LIMIT, 0),
        (cx.Status.GOAL, 0),
    ]


@pytest.mark.slow
@pytest.mark.kernels
def test_the_loop_is_one_kernel_that_copies_no_table():
    domain = icy_grid.domain(size=37)
    agent = domain.recipe("cmax", "paper")()
    trials = jax.eval_shape(jax.vmap(domain.make_trial), np.arange(16, dtype=np.int32))
    run = jax.jit(lambda trials: cx.rollout_batch(agent, domain.world_step, trials, lanes=8))
    loops = run.lower(trials).compile(graphs.OPTIMIZED).as_text().split("\nENTRY")[0]
    table = r"= \w+\[8,(?:1370,\d|37,37)\]\S* "
    assert re.search(table + "dynamic-update-slice", loops)
    assert 'inlineable="false"' in loops
    assert not re.search(table + r"(copy|select)\(", loops)


@pytest.mark.parametrize(
    "agent",
    [
        cx.cmax(graphs.model(False), 2, capacity=7777, cache=8 * 7777),
        cx.rtaa(graphs.model(states=7777), 2),
    ],
)
def test_a_single_lanes_step_copies_no_table(agent):
    def step(memory, state, action):
        return agent.act(agent.observe(memory, state, action, state + 1)[0], state + 1)

    trial = graphs.trial(CASES[0])
    memory = jax.eval_shape(agent.init, *trial[:4])
    text = jax.jit(step, donate_argnums=0).lower(memory, trial.start, 0).compile().as_text()
    table = r"= \w+\[(?:777[78]|62216|16384)[,\]]\S* "
    assert re.search(table + "parameter", text)
    assert not re.search(table + r"copy\(", text)


def test_lanes_that_cannot_fit_are_refused_with_the_estimate():
    agent = cx.cmax(graphs.model(False), capacity=2**28)
    with pytest.raises(ValueError, match=r"need an estimated \S+ GB"):
        graphs.run_batch(agent, CASES * 100, lanes=1200)
