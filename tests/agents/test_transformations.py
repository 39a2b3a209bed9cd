"""The planner inside the user's own transformations."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cmax_jax as cx
from tests import graphs, rooms
from tests.rooms import AGENTS, KEY, MODEL, TRIAL

PLAIN = cx.cmax(MODEL, 3, capacity=64, cache=16)
TRIALS = jax.vmap(lambda y: TRIAL._replace(start=jnp.array([0, y])))(jnp.arange(4))
SPEC = PartitionSpec("trials")


def own_loop(agent, trial, length=12):
    def step(carry, _):
        memory, state = carry
        action, memory, _ = agent.act(memory, state)
        reached = rooms.step(trial.world, state, action)
        memory, _ = agent.observe(memory, state, action, reached)
        return (memory, reached), action

    (memory, state), actions = jax.lax.scan(
        step, (agent.init(*trial[:4]), trial.start), None, length
    )
    return actions, agent.value(agent.retarget(memory, trial.start, trial.world), state)


WAYS = {
    "own loop": jax.vmap(functools.partial(own_loop, PLAIN)),
    "rollout": jax.vmap(lambda trial: cx.rollout(PLAIN, rooms.world_step, trial).steps),
    "batch": lambda trials: cx.rollout_batch(PLAIN, rooms.world_step, trials, lanes=1).steps,
    "search": jax.vmap(lambda t: cx.search(MODEL, *t[1:4], expansions=3).value),
}


@functools.cache
def expected(way):
    return jax.device_get(jax.jit(WAYS[way])(TRIALS))


@pytest.mark.slow
def test_the_planners_outputs_are_constants_to_grad():
    priced = dataclasses.replace(
        MODEL,
        cost=lambda p, s, a: p,
        step=lambda p, s, a: PLAIN.model.step(jnp.asarray(rooms.EMPTY), s, a),
    )
    agent = cx.cmax(priced, 3, capacity=64, cache=16)

    def in_params(w):
        memory = agent.init(KEY, TRIAL.start, TRIAL.goal, w)
        return w * agent.act(memory, TRIAL.start)[2].value

    def closed_over(w):
        model = dataclasses.replace(priced, cost=lambda p, s, a: w)
        outcome = cx.rollout(
            cx.cmax(model, 3, capacity=64), rooms.world_step, TRIAL._replace(world=rooms.EMPTY)
        )
        return w * (outcome.cost + cx.search(model, *TRIAL[1:4], expansions=3).value)

    assert jax.grad(in_params)(2.0) == 3 * 2 + 2
    assert jax.vmap(jax.jacfwd(in_params))(jnp.array([1.0, 2.0])).tolist() == [5, 8]
    assert jax.grad(closed_over)(1.0) == 5 + 5


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_shard_map_with_its_defaults(way):
    mesh = jax.make_mesh((2,), ("trials",))
    run = jax.shard_map(WAYS[way], mesh=mesh, in_specs=SPEC, out_specs=SPEC)
    found = jax.jit(run)(jax.device_put(TRIALS, NamedSharding(mesh, SPEC)))
    chex.assert_trees_all_equal(jax.device_get(found), expected(way))


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.slow
def test_every_part_traces_where_only_some_arguments_vary_over_only_some_axes(name):
    def run(starts):
        trial = TRIAL._replace(start=starts[0])
        actions, _ = own_loop(AGENTS[name], trial)
        outcome = cx.rollout(
            AGENTS[name], rooms.world_step, TRIAL._replace(params=starts[0, 0] > TRIAL.params)
        )
        return actions + outcome.steps

    mesh = jax.make_mesh((2, 1), ("trials", "other"), (AxisType.Auto,) * 2)
    run = jax.shard_map(run, mesh=mesh, in_specs=SPEC, out_specs=SPEC)
    assert jax.eval_shape(run, TRIALS.start).shape == (24,)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "kind"),
    [("rollout", AxisType.Explicit), ("batch", AxisType.Explicit), ("batch", AxisType.Auto)],
)
def test_sharded_trials(way, kind):
    mesh = jax.make_mesh((2,), ("trials",), (kind,))
    found = WAYS[way](jax.device_put(TRIALS, NamedSharding(mesh, SPEC)))
    np.testing.assert_array_equal(found, expected(way))
    assert kind == AxisType.Auto or found.sharding.spec == SPEC


@pytest.mark.slow
def test_an_agents_methods_take_explicitly_sharded_batches_and_params():
    def first_step(trials):
        memory = jax.vmap(PLAIN.init)(*trials[:4])
        actions, memory, info = jax.vmap(PLAIN.act)(memory, trials.start)
        memory, _ = jax.vmap(PLAIN.observe)(memory, trials.start, actions, trials.start)
        return info.value, jax.vmap(PLAIN.is_wrong)(memory, trials.start)

    mesh, plain = jax.make_mesh((2,), ("trials",)), jax.device_get(first_step(TRIALS))
    sharded = jax.device_put(TRIALS, NamedSharding(mesh, SPEC))
    chex.assert_trees_all_equal(jax.device_get(first_step(sharded)), plain)
    with jax.set_mesh(mesh):
        chex.assert_trees_all_equal(jax.device_get(jax.jit(first_step)(sharded)), plain)
        memory = PLAIN.init(*TRIAL[:3], jax.device_put(TRIAL.params, SPEC))
        assert PLAIN.act(memory, TRIAL.start)[2].value == plain[0][0]


@pytest.mark.parametrize("name", ["cmax", "adaptive", "mlp", "q"])
def test_a_correct_model_raises_nothing_under_debug_nans(name):
    agent = AGENTS[name]
    with jax.debug_nans():
        action, memory, _ = agent.act(agent.init(*TRIAL[:4]), TRIAL.start)
        memory, info = agent.observe(memory, TRIAL.start, action, TRIAL.start, failed=True)
        assert info.status == cx.Status.FAILED
        boxed_in = agent.retarget(memory, TRIAL.goal, np.ones_like(TRIAL.params))
        assert agent.act(boxed_in, TRIAL.start)[2].value > 0


def test_a_search_without_a_path_raises_nothing_under_debug_nans():
    graph = graphs.random_graph(0)
    trial = graphs.trial(graph._replace(costs=graph.costs + np.inf))
    with jax.debug_nans():
        assert cx.search(graphs.model(), *trial[1:4], expansions=3).status == cx.Status.NO_PATH


@pytest.mark.slow
@pytest.mark.parametrize("cache", [0, 16])
def test_checkify_reports_the_users_checks_and_nothing_of_the_librarys(cache):
    def step(params, state, action):
        checkify.check(state[1] < 5, "row {row} is off the table", row=state[1])
        return rooms.step(params, state, action)

    agent = cx.cmax(dataclasses.replace(MODEL, step=step), 3, capacity=64, cache=cache)

    def run(trials):
        if cache:
            return cx.rollout_batch(agent, rooms.world_step, trials).steps
        return jax.vmap(functools.partial(own_loop, agent, length=30))(trials)[0]

    checked = jax.jit(
        checkify.checkify(run, checkify.all_checks if cache else checkify.user_checks)
    )
    assert "row 5 is off the table" in checked(TRIALS)[0].get()
    error, found = checked(TRIALS._replace(world=TRIALS.params))
    assert error.get() is None
    assert (found if cache else (found >= 0).sum(axis=1)).tolist() == [5, 6, 7, 8]


@pytest.mark.slow
def test_checkifys_automatic_checks_raise_no_false_alarm():
    error, steps = checkify.checkify(WAYS["rollout"], checkify.all_checks)(TRIALS)
    assert error.get() is None
    np.testing.assert_array_equal(steps, expected("rollout"))
