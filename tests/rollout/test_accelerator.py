"""The layouts and loops chosen for an accelerator, run on the CPU."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import icy_grid
from cmax_jax._arrays import hashing, lanes
from cmax_jax._arrays.programs import equations
from cmax_jax._experiments.sharded import ShardedRunner
from tests import graphs
from tests.graphs import STATES

CASES = [graphs.random_graph(seed, safe=seed % 3 > 0) for seed in range(30)]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(jax, "default_backend", lambda: "gpu")
            return function()

    return run


def wide():
    return cx.cmax(
        graphs.model(False),
        104,
        STATES,
        width=8,
        incorrect=cx.Hyperspheres(radius=0.5, threshold=0.5, capacity=26),
        barriers=cx.Barriers(
            bodies=lambda s: s[None, None], radius=2.0, threshold=0.5, capacity=25
        ),
        values=cx.CellValues(cell=lambda state: state, capacity=32),
        repeat_charge=cx.RepeatCharge(cell=lambda state: state // 2, capacity=20),
    )


@pytest.mark.parametrize(
    "build", [wide, lambda: cx.cmaxpp(graphs.model(False), 3, capacity=STATES, cache=16)]
)
@pytest.mark.slow
def test_results_are_those_of_the_cpus_choices(build, as_on_a_gpu):
    def run():
        return graphs.run_batch(build(), CASES, 40, lanes=7, repeats=2)

    chex.assert_trees_all_equal(as_on_a_gpu(run), run())


def test_a_batch_of_small_searches_has_one_loop_of_unknown_length(as_on_a_gpu):
    def run(trials):
        return cx.rollout_batch(wide(), graphs.world_step, trials, record=True, lanes=4)

    traced = as_on_a_gpu(lambda: jax.make_jaxpr(run)(graphs.trials(CASES)))
    names = [equation.primitive.name for equation in equations(traced)]
    assert (names.count("while"), names.count("cond")) == (1, 0)


@pytest.mark.parametrize("most", [128, 129, 131, 2048, 5003])
def test_a_long_loop_that_seldom_asks_stops_soon_and_never_past_its_bound(most, as_on_a_gpu):
    def counts(wanted):
        def step(loop):
            return loop[0] + 1, loop[1] + (loop[1] < wanted)

        return lanes.while_any(lambda loop: loop[1] < wanted, step, (0, 0), most)

    for wanted in (0, 70, most):
        iterations, reached = as_on_a_gpu(functools.partial(counts, wanted))
        assert reached == wanted <= iterations <= min(wanted + 128, most)


@pytest.mark.parametrize("count", [1, 7, 300])
def test_a_hash_index_fills_to_its_capacity_with_the_same_rows(count, as_on_a_gpu):
    keys = np.random.default_rng(0).permutation(2100).astype(np.uint32).reshape(-1, count, 1)

    def fill():
        def add(index, keys):
            return hashing.find_or_add(index, keys, jnp.ones(count, bool))

        index, rows = jax.lax.scan(add, hashing.empty(2048, keys[0, 0]), keys)
        return np.array([rows.ravel(), hashing.find(index, keys).ravel()])

    expected = np.where(np.arange(2100) < 2048, np.arange(2100), hashing.ABSENT)
    np.testing.assert_array_equal([as_on_a_gpu(fill), fill()], [[expected] * 2] * 2)


@pytest.mark.slow
def test_lanes_are_refilled_across_a_long_run_of_the_same_instances(as_on_a_gpu):
    def run():
        domain = icy_grid.domain(ice=0.5, size=12)
        runner = ShardedRunner(
            domain, domain.recipe(), max_steps=300, num_seeds=9000, devices=1, lanes=256
        )
        runner.compile()
        return list(runner.run(np.arange(9000), {}))

    snapshots, expected = as_on_a_gpu(run), run()
    assert {len(snapshot.seeds) for snapshot in snapshots} == {9000}
    windows = {snapshot.seeds[0]: snapshot.outcomes.steps for snapshot in expected}
    np.testing.assert_array_equal(snapshots[-1].outcomes.steps, np.concatenate([*windows.values()]))
