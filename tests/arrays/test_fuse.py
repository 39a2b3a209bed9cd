import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cmax_jax as cx


def every_stand_in(x):
    positive = x @ x.T + jnp.eye(4)
    solves = [
        lax.linalg.triangular_solve(
            positive, x, left_side=left, lower=lower, transpose_a=transpose, unit_diagonal=unit
        )
        for left, lower, transpose, unit in [(1, 1, 0, 0), (1, 1, 1, 0), (0, 0, 0, 0), (0, 1, 1, 1)]
    ]
    rows = jnp.array([2, 9, 0, 2])

    def decay(carry, _):
        return lax.cond(
            carry[0] > 0, lambda c: jnp.tanh(x @ c), lambda c: c.at[1].add(1.0), carry
        ), None

    return {
        "cholesky": jax.vmap(jnp.linalg.cholesky)(jnp.stack([positive, 2 * positive])),
        "solves": solves,
        "einsum": jnp.einsum("bij,bkj->bki", x.reshape(2, 2, 4), x.reshape(2, 2, 4) + 1),
        "set": x.at[rows[:3]].set(x[1:], mode="drop"),
        "add": jax.vmap(lambda row, shift: row.at[rows + shift].add(row, mode="clip"))(x, rows - 2),
        "multiply": x.at[1:3, rows].multiply(2.0, mode="drop"),
        "sort": jnp.argsort(jnp.round(x).at[0, 1].set(jnp.nan), axis=0),
        "top": lax.top_k(jnp.round(x), 2),
        "loop": lax.scan(decay, x[0], length=3)[0],
    }


INPUTS = np.random.default_rng(0).normal(size=(5, 4, 4)).astype(np.float32)


def assert_close(found, expected):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4), found, expected
    )


def test_a_fused_function_is_one_kernel_with_the_same_results():
    fused = jax.jit(jax.vmap(cx.fuse(every_stand_in))).lower(INPUTS).compile()
    assert_close(fused(INPUTS), jax.jit(jax.vmap(every_stand_in))(INPUTS))
    assert 'inlineable="false"' in fused.as_text()
    assert "custom-call" not in fused.as_text()


@pytest.mark.parametrize("function", [jnp.linalg.eigvalsh, lambda x: jnp.tile(x, (40, 40)).sum()])
def test_what_cannot_be_fused_still_runs(function):
    fused = cx.fuse(function)
    assert_close(fused(INPUTS[0]), function(INPUTS[0]))
    assert "inlineable" not in fused.lower(INPUTS[0]).as_text()


def test_an_argument_that_the_compiler_finds_unused_is_harmless():
    fused = cx.fuse(lambda x, n, empty: (x + 1, n * 0, empty))
    for empty in (None, jnp.zeros(0)):
        assert_close(fused(jnp.ones(3), jnp.arange(3), empty), (2 * np.ones(3), np.zeros(3), empty))


def test_a_fused_function_may_close_over_a_batched_value():
    results = jax.vmap(lambda matrix: cx.fuse(lambda vector: matrix @ vector)(jnp.ones(4)))(INPUTS)
    assert_close(results, INPUTS.sum(axis=2))
