import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_jax._arrays.fuse.loops import fused_while_any
from cmax_jax._arrays.lanes import while_any
from tests import graphs, rooms

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
TABLES = RNG.integers(1, 4, (3, 6, 5, 2)).astype(np.int32)
ROWS = RNG.integers(-8, 9, (3, 4)).astype(np.int32)
KERNEL = "xla_cpu_small_call"
pytestmark = pytest.mark.kernels


def table_work(loop, table, rows):
    distinct = jnp.array([4, -1, 9, 0]) + rows[0]
    double = cx.fuse(lambda x: x @ (2 * jnp.eye(2, dtype=x.dtype)))

    def body(carry):
        number, key, table, unused = carry
        key, draw = jax.random.split(key)
        read = jax.vmap(lambda shift: table.at[rows + shift].get(mode="clip"))(rows)
        filled = table.at[rows[:, None], rows[None]].get(mode="fill", fill_value=7)
        table = table.at[distinct].add(read[0] + read[1:].sum(0), mode="drop")
        table = table.at[rows, 1:3].min(double(filled[:, :2]), mode="clip")
        table = table.at[:, rows[1]].set(jax.random.bits(draw, (6, 2), jnp.uint8), mode="drop")
        table = table.at[rows.astype(jnp.int8), 0, 1].multiply(3).at[rows[2], 4].min(5)
        return number + 1, key, table % 101, unused * 0

    start = jnp.int32(0), jax.random.key(rows[3]), table, rows
    return loop(lambda carry: carry[0] < 3, body, start)[2]


def test_a_fused_loop_gives_the_plain_loops_results_under_vmap_too():
    plain, fused = (
        jax.jit(jax.vmap(lambda *data, loop=loop: table_work(loop, *data)))
        for loop in (while_any, fused_while_any)
    )
    lowered = fused.lower(TABLES, ROWS)
    assert "stablehlo.scatter" not in lowered.as_text()
    chex.assert_trees_all_equal(lowered.compile()(TABLES, ROWS), plain(TABLES, ROWS))


def test_what_lanes_share_stays_shared():
    cases = [graphs.random_graph(0)._replace(start=np.int32(start)) for start in range(3)]
    agent, trial = cx.cmax(graphs.model(), 2), graphs.trial(cases[0])

    def first_move(start):
        action, memory, _ = agent.act(agent.init(trial.key, start, *trial[2:4]), start)
        return action, memory.params

    lowered = jax.jit(jax.vmap(first_move, out_axes=(0, None))).lower(graphs.trials(cases).start)
    assert KERNEL in lowered.as_text()
    actions, params = lowered.compile()(graphs.trials(cases).start)
    chex.assert_trees_all_equal(params, trial.params)
    assert actions.tolist() == [first_move(case.start)[0] for case in cases]


@pytest.mark.parametrize(
    ("work", "fusible"),
    [
        (lambda x: x.sort(), False),
        (lambda x: x - x.sum(), False),
        (lambda x: jnp.tanh(x) + (x > 0).sum(), True),
    ],
)
def test_large_arrays_are_right_whether_or_not_they_can_be_fused(work, fusible):
    def run(loop, x):
        return loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, work(c[1])), (jnp.int32(0), x))[1]

    x = RNG.integers(-3, 4, 300_000).astype(np.float32)
    lowered = jax.jit(lambda x: run(fused_while_any, x)).lower(x)
    assert (KERNEL in lowered.as_text()) == fusible
    expected = jax.jit(lambda x: run(while_any, x))(x)
    np.testing.assert_allclose(lowered.compile(graphs.OPTIMIZED)(x), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_step_that_applies_a_function_in_place_is_predicted_and_executed_as_written():
    def step(params, state, action):
        return state.at[action].apply(lambda value: value + 1)

    model = cx.Model(2, step, lambda g, s: (s == g).all(), lambda g, s: jnp.abs(g - s).sum())
    agent, trial = cx.cmax(model, capacity=64), cx.Trial(KEY, jnp.array([1, 1]), jnp.array([4, 1]))
    assert agent.act(agent.init(*trial[:4]), trial.start)[2].predicted.tolist() == [2, 1]
    outcome = cx.rollout(agent, lambda w, s, a: (w, step(None, s, a)), trial, 3, record=True)
    assert outcome.trajectory.states.tolist() == [[1, 1], [2, 1], [3, 1], [4, 1]]


@pytest.mark.slow
def test_a_batch_whose_spheres_make_exactly_4096_floats_runs_as_its_neighbours_do():
    moves = 0.1 * jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    model = cx.Model(
        num_actions=4,
        step=lambda params, state, action: 0.05 * jnp.round((state + moves[action]) / 0.05),
        is_goal=lambda goal, state: jnp.linalg.norm(goal - state) < 0.08,
        heuristic=lambda goal, state: jnp.abs(goal - state).sum() / 0.1,
    )
    agent = cx.cmax(model, incorrect=cx.Hyperspheres(radius=0.06, threshold=0.04), capacity=512)

    def world_step(post, state, action):
        target = model.step(None, state, action)
        return post, jnp.where(jnp.linalg.norm(target - post) < 0.15, state, target)

    def run(count):
        posts = jnp.stack([0.3 + 0.01 * jnp.arange(count), jnp.zeros(count)], axis=1)
        trials = jax.vmap(lambda post: cx.Trial(KEY, 0 * post, jnp.array([1.0, 0]), None, post))
        return cx.rollout_batch(agent, world_step, trials(posts), 300)

    compiled = jax.jit(run, static_argnums=0, compiler_options=graphs.OPTIMIZED)
    fewer, exact = compiled(31), compiled(32)
    assert (exact.status == cx.Status.GOAL).all()
    np.testing.assert_array_equal(exact.steps[:31], fewer.steps)


@pytest.mark.slow
def test_inputs_that_xla_finds_constant_in_a_users_loop_are_harmless():
    agent, trial = cx.cmax(rooms.MODEL, 2, capacity=64), rooms.TRIAL

    def step(carry, _):
        memory, state = carry
        action, memory, info = agent.act(memory, state)
        reached = rooms.step(trial.world, state, action)
        memory, _ = agent.observe(memory, state, action, reached, predicted=info.predicted)
        return (memory, reached), (action, info.simulated)

    def run():
        return jax.lax.scan(step, (agent.init(*trial[:4]), jnp.asarray(trial.start)), length=3)[1]

    compiled = jax.jit(run).lower().compile(graphs.OPTIMIZED)
    assert [column.tolist() for column in compiled()] == [[0, 0, 0], [8, 8, 8]]
    kernel = re.search(r"\n%finished_kernel\S* \(.*?\n}", compiled.as_text(), re.DOTALL)[0]
    for parameter in re.findall(r"(%\S+) = \S+ parameter", kernel):
        assert re.search(re.escape(parameter) + "[,)]", kernel), f"{parameter} is unused"
