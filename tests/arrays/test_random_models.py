"""Kernels give plain XLA's results. CMAX_TEST_CASES=2000 makes this the long run."""

import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_jax._arrays.fuse.loops import fused_while_any
from tests import graphs
from tests.arrays.random_models import INEXACT, Case, pick

FIRST, CASES = (int(os.environ.get(f"CMAX_TEST_{n}", d)) for n, d in (("FIRST", 0), ("CASES", 30)))
pytestmark = pytest.mark.kernels


def in_a_loop(case, wrap):
    def lane(state):
        def body(carry):
            return carry[0] + 1, *wrap(case.step)(carry[1], carry[0])

        blank = jax.eval_shape(case.step, state, 0)[1]
        start = jnp.int32(0), state, jax.tree.map(jnp.zeros_like, blank)
        return fused_while_any(lambda carry: carry[0] < 3, body, start)[1:]

    return jax.vmap(lane)


def as_a_simulator(case, wrap):
    return lambda states: jax.vmap(wrap(case.step))(states, jnp.arange(len(states)) % 3)


def in_the_planner(case, wrap):
    rng = np.random.default_rng([case.seed, 2])
    model = cx.Model(
        num_actions=3,
        step=wrap(lambda params, state, action: case.step(state, action)[0]),
        is_goal=lambda goal, state: (state == goal).all(),
        heuristic=lambda goal, state: jnp.abs(goal.astype(float) - state.astype(float)).sum(),
    )
    parts = {
        "incorrect": pick(rng, [None, cx.Hyperspheres(radius=1.5, threshold=0.5, capacity=16)]),
        "values": pick(rng, [None, cx.CellValues(cell=lambda state: state[0], capacity=16)]),
        "cache": pick(rng, [0, 16]),
    }
    agent = pick(rng, [cx.cmax, cx.cmaxpp])(model, pick(rng, [1, 4]), capacity=64, **parts)

    def world_step(world, state, action):
        return world, jnp.where(state[0] == 1, state, model.step(None, state, action))

    def run(states):
        keys = jax.random.split(jax.random.key(0), len(states))
        trials = cx.Trial(keys, states, states[::-1, ::-1])
        return cx.rollout_batch(agent, world_step, trials, 5, record=True, lanes=len(states))

    return run


def program(seed):
    """A case, how it is run, and whether its step is wrapped in `cx.fuse`."""
    if seed % 25 == 24:
        case = Case.of(seed, largest=40, inexact=False)
        return case, in_the_planner, cx.fuse if seed % 2 else lambda step: step
    ways = [(in_a_loop, lambda step: step), (as_a_simulator, cx.fuse)] * 2 + [(in_a_loop, cx.fuse)]
    return Case.of(seed), *ways[seed % 5]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(FIRST + n, marks=[pytest.mark.slow] * (n >= 10)) for n in range(CASES)]
)
def test_results_are_the_same_with_kernels_and_without(seed, monkeypatch, record_property):
    case, way, wrap = program(seed)
    results = {}
    for switch in ("0", "1"):
        monkeypatch.setenv("CMAX_FUSE", switch)
        lowered = jax.jit(way(case, wrap)).lower(case.states)
        has_kernel = "xla_cpu_small_call" in lowered.as_text()
        assert switch == "1" or not has_kernel
        # Plain XLA runs its usual passes, and saves only LLVM's time.
        options = graphs.OPTIMIZED | {"xla_backend_optimization_level": 3 * int(switch)}
        results[switch] = jax.device_get(lowered.compile(options)(case.states))
    record_property("has_kernel", has_kernel)
    tolerance = 2e-4 if {*case.operations} & {*INEXACT} else 0
    for found, expected in zip(*map(jax.tree.leaves, (results["1"], results["0"])), strict=True):
        assert found.dtype == expected.dtype
        wide = (array.astype(complex) for array in (found, expected))
        np.testing.assert_allclose(*wide, tolerance, tolerance, err_msg=str(case))
    if seed % 100 == 99:
        jax.clear_caches()  # a process can hold only so many compiled programs
        gc.collect()


def test_the_cases_lie_on_both_sides_of_what_is_admitted():
    fused = []
    for case, way, wrap in map(program, range(12)):
        fused += [not kernel.obstacle for kernel in cx.kernels(way(case, wrap), case.states)]
    assert 0.25 < np.mean(fused) < 0.9
