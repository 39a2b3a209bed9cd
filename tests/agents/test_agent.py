import collections
import dataclasses
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from tests import graphs, rooms

KEY = jax.random.key(0)
LINE = cx.Model(
    num_actions=2,
    step=lambda params, state, action: state + 2 * action - 1,
    is_goal=lambda goal, state: state == goal,
    heuristic=lambda goal, state: jnp.abs(goal - state),
)


def test_user_functions_are_not_retraced_and_the_memory_keeps_its_form():
    traces = collections.Counter()

    def counted(name):
        def function(*arguments):
            traces[name] += 1
            return getattr(LINE, name)(*arguments)

        return function

    names = ("step", "is_goal", "heuristic")
    agent = cx.cmax(
        dataclasses.replace(LINE, **{name: counted(name) for name in names}), capacity=64
    )
    first = memory = agent.init(KEY, 0, 9)
    for state in (0, np.int64(1), jnp.int32(2), 3):
        action, memory, _ = agent.act(memory, state)
        memory, _ = agent.observe(memory, state, int(action) if state else action, state + 1)
    assert traces == dict.fromkeys(names, 1)
    assert agent._act._cache_size() == agent._observe._cache_size() == 1
    chex.assert_trees_all_equal_shapes_and_dtypes(first, memory)


def test_nothing_is_learnt_while_inactive_or_from_a_bad_reading():
    agent = cx.cmax(
        dataclasses.replace(LINE, step=lambda _, state, action: state + 2.0 * action - 1),
        incorrect=cx.Hyperspheres(radius=0.1, threshold=0.1, capacity=4),
        values=cx.MLPValues(network=cx.Network(hidden=(4,))),
        replay=cx.Replay(updates=1, batch_size=2, capacity=4),
        cache=8,
    )
    memory = agent.init(KEY, 0.0, 5.0)
    action, idle, _ = agent.act(memory, 0.0, active=False)
    assert action == -1
    idle, _ = agent.observe(idle, 0.0, 1, 3.0, active=False)
    idle, _ = agent.observe(idle, 0.0, -1, 3.0)
    idle, info = agent.observe(idle, 0.0, 1, np.nan)
    assert (info.status, info.wrong) == (cx.Status.NON_FINITE, False)
    chex.assert_trees_all_equal(idle, memory)
    assert agent.observe(idle, 0.0, 1, 3.0)[1].wrong


def start(**changes):
    return cx.cmax(dataclasses.replace(LINE, **changes), capacity=8).init(KEY, 0, 3)


def roll(world_step=lambda w, s, a: (w, s), batch=False, max_steps=5, **changes):
    trial = cx.Trial(KEY, 0, 3)._replace(**changes)
    run = cx.rollout_batch if batch else cx.rollout
    return run(cx.cmax(LINE, capacity=8), world_step, trial, max_steps)


KEYS = jax.random.split(KEY, 2)
NO_HEURISTIC = dataclasses.replace(LINE, heuristic=lambda goal, state: 0)
KEYED = dataclasses.replace(NO_HEURISTIC, step=lambda p, s, a: s, is_goal=lambda g, s: s["x"] == g)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: cx.cmax(LINE, expansions=0), "expansions must be at least 1"),
        (lambda: cx.cmax(LINE, expansions=2.5), "expansions must be an integer"),
        (lambda: cx.cmax(LINE, expansions=10**9), "expansions=1000000000 needs more"),
        (lambda: cx.cmax(LINE, penalty=np.nan), "penalty must be positive"),
        (lambda: cx.cmax(LINE, penalty=1e30), "penalty must be at most"),
        (lambda: cx.rtaa(LINE, capacity=0), "capacity must be at least 1"),
        (lambda: cx.cmax("model"), "model must be Model"),
        (lambda: cx.cmax(LINE, values=cx.MLPValues()), "replay"),
        (lambda: cx.cmax(LINE, replay=cx.Replay(hindsight=1, achieved_goal=abs)), "hindsight"),
        (lambda: cx.Replay(hindsight=0.5), "achieved_goal"),
        (lambda: cx.Hyperspheres(radius=-1, threshold=0), "radius"),
        (lambda: start(num_actions=0), "num_actions"),
        (lambda: start(num_states=5), "num_states and index"),
        (lambda: start(step=None), "step must be a function"),
        (lambda: start(step=lambda p, s, a: s + 0.5), "step's result has dtype float32"),
        (lambda: start(step=lambda p, s, a: s[None]), r"step's result has shape \(1,\)"),
        (lambda: start(step=lambda p, s, a: (s, s)), "step's result has structure"),
        (lambda: start(is_goal=lambda g, s: s), "is_goal must return a scalar bool"),
        (lambda: start(heuristic=lambda g, s: jnp.zeros(2)), "heuristic must return a scalar"),
        (lambda: start(cost=lambda p, s, a: None), "cost must return a scalar"),
        (lambda: start(num_states=5, index=lambda s: 0.5), "index must return a scalar integer"),
        (lambda: cx.cmax(LINE).init(0, 0, 3), "key must be"),
        (lambda: cx.cmax(LINE).init(KEY, "here", 3), "start must hold arrays"),
        (lambda: cx.cmax(LINE).init(KEY, None, 3), "start must hold at least one"),
        (lambda: cx.cmax(LINE).act(start(), jnp.zeros(2, int)), "state has shape"),
        (lambda: cx.cmax(LINE).act(None, 0), "memory must come from"),
        (lambda: cx.cmax(LINE).observe(start(), 0, 2, 1), "action must be below 2"),
        (lambda: cx.cmax(LINE).observe(start(), 0, 0.5, 1), "action has dtype"),
        (lambda: roll(lambda w, s, a: s), "world_step must return a pair"),
        (lambda: roll(lambda w, s, a: (w, s * 0.5)), "world_step's next_state has dtype"),
        (lambda: roll(max_steps=-1), "max_steps"),
        (lambda: roll(batch=True), "trials.key needs a leading axis"),
        (lambda: roll(batch=True, key=KEYS, start=jnp.zeros(2, int)), "trials.goal has shape"),
        (lambda: cx.cmax(rooms.MODEL).init(KEY, [0, 0], *rooms.TRIAL[2:4]), "start is a list"),
        (lambda: cx.cmax(rooms.MODEL).init(KEY, rooms.START, [5, 0], rooms.WALL), "goal is a list"),
        (lambda: cx.cmax(rooms.MODEL).init(KEY, rooms.START, None, rooms.WALL), "goal is None"),
        (lambda: cx.cmax(rooms.MODEL).init(*rooms.TRIAL[:3]), "params is None"),
        (lambda: roll(goal=None), "goal is None"),
        (lambda: cx.search(NO_HEURISTIC, 0, None, expansions=2), "goal is None"),
        (lambda: roll(key=KEYS, start=jnp.zeros(2, int)), "trial is a batch.*rollout_batch"),
        (lambda: cx.rtaa(LINE).act(start(), 0), "memory is another agent's: learnt.rules"),
        (lambda: cx.q_learning(LINE).observe(start(), 0, 0, 1), "memory is another agent's"),
        (lambda: cx.cmax(rooms.MODEL).value(start(), 0), "memory is for a task that does not fit"),
        (lambda: cx.cmax(LINE).act(jax.vmap(lambda _: start())(KEYS), 0), "memory is a batch"),
        (lambda: cx.rollout(cx.rtaa(LINE), print, cx.Trial(KEY, 0), memory=start()), "another"),
        (lambda: cx.cmax(LINE).retarget(start(), jnp.zeros(2, int)), "goal has shape"),
        (lambda: cx.cmax(LINE).retarget(start(), 1, params=2), "params has structure"),
        (lambda: cx.cmax(LINE).observe(start(), 0, 0, 1, failed=jnp.ones(2)), "failed must be a"),
        (lambda: start(cost=lambda p, s, a: 0), "cost must be positive, but is 0 for action 0"),
        (lambda: cx.cmax(KEYED).init(KEY, {"x": 0, "rng": KEY}, 3), r"\['rng'\] is a PRNG key"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_what_worked_without_a_goal_or_with_one_free_action_still_does():
    assert (
        cx.search(
            dataclasses.replace(NO_HEURISTIC, is_goal=lambda g, s: s == 2), 0, None, expansions=5
        ).value
        == 2
    )
    with pytest.warns(UserWarning, match="cost must be positive, but is 0 for action 0"):
        start(cost=lambda p, s, a: a)


def test_every_status_has_its_own_advice():
    assert len({status.advice for status in cx.Status}) == len(cx.Status)


def test_importing_has_no_side_effects():
    program = """
import sys, jax
before = dict(jax.config.values)
import cmax_jax
assert not {"mujoco", "matplotlib", "viser"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_observe_needs_no_act_before_it():
    graph = graphs.random_graph(0)
    agent = cx.cmax(graphs.model(), cache=16)
    memory = agent.init(*graphs.trial(graph)[:4])
    for state, action in np.ndindex(graph.truth.shape):
        memory, info = agent.observe(memory, state, action, graph.truth[state, action])
        assert info.predicted == graph.successors[state, action]
        assert info.wrong == (graph.truth != graph.successors)[state, action]
