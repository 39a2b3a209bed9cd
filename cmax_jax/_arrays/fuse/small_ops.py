"""Stand-ins, in plain array operations, for primitives that XLA hands to a library or a runtime.

Each takes a primitive's operands and parameters. They suit arrays of tens of elements only.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def _dot(a: jax.Array, b: jax.Array, *, dimension_numbers: Any, **params: Any) -> jax.Array:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [d for d in range(a.ndim) if d not in (*a_summed, *a_batch)]
    b_free = [d for d in range(b.ndim) if d not in (*b_summed, *b_batch)]
    kept = len(a_batch) + len(a_free) + len(b_free)
    shape = [*(a.shape[d] for d in (*a_batch, *a_free)), *(b.shape[d] for d in b_free)]
    shape += [a.shape[d] for d in a_summed]
    dtype = params["preferred_element_type"] or a.dtype

    def spread(x: jax.Array, order: list[int], absent: range) -> jax.Array:
        x = lax.convert_element_type(lax.transpose(x, order), dtype)
        return lax.broadcast_in_dim(x, shape, [d for d in range(len(shape)) if d not in absent])

    a = spread(a, [*a_batch, *a_free, *a_summed], range(kept - len(b_free), kept))
    b = spread(b, [*b_batch, *b_free, *b_summed], range(len(a_batch), kept - len(b_free)))
    return lax.reduce_sum(lax.mul(a, b), range(kept, len(shape)))


def _cholesky(matrix: jax.Array) -> jax.Array:
    rows = lax.broadcasted_iota(jnp.int32, matrix.shape[:-1], matrix.ndim - 2)
    columns = lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - 1)

    def eliminate(j: jax.Array, partial: jax.Array) -> jax.Array:
        column = lax.dynamic_index_in_dim(partial, j, -1, keepdims=False)
        column = jnp.where(rows >= j, column / jnp.sqrt(lax.dynamic_index_in_dim(column, j, -1)), 0)
        rest = jnp.where(columns > j, partial - column[..., None] * column[..., None, :], partial)
        return jnp.where(columns == j, column[..., None], rest)

    return lax.fori_loop(jnp.int32(0), jnp.int32(matrix.shape[-1]), eliminate, matrix)


def _triangular_solve(
    a: jax.Array, b: jax.Array, *, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> jax.Array:
    if transpose_a == left_side:  # from the right, it is the transposed system from the left
        a, lower = a.mT, not lower
    b = b if left_side else b.mT
    size = a.shape[-1]
    rows = lax.broadcasted_iota(jnp.int32, b.shape, b.ndim - 2)

    def substitute(step: jax.Array, partial: jax.Array) -> jax.Array:
        j = step if lower else size - 1 - step
        column = lax.dynamic_index_in_dim(a, j, -1)
        solved = lax.dynamic_index_in_dim(partial, j, -2)
        if not params["unit_diagonal"]:
            solved /= lax.dynamic_index_in_dim(column, j, -2)
        rest = jnp.where(rows > j if lower else rows < j, partial - column * solved, partial)
        return jnp.where(rows == j, solved, rest)

    x = lax.fori_loop(jnp.int32(0), jnp.int32(size), substitute, b)
    return x if left_side else x.mT


def _scatter(
    combine: str, operand: jax.Array, indices: jax.Array, updates: jax.Array, **params: Any
) -> jax.Array:
    if updates.size == 0 or operand.size == 0:
        return operand
    # The matching gather, applied to the operand's positions, says where each update goes.
    numbers = params["dimension_numbers"]
    window = iter(updates.shape[d] for d in numbers.update_window_dims)
    collapsed = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    positions = lax.iota(jnp.int32, operand.size)
    targets = lax.gather(
        positions.reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        ),
        [1 if d in collapsed else next(window) for d in range(operand.ndim)],
        mode="clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill",
        fill_value=-1,
    )
    hits, flat, values = (
        positions[:, None] == targets.reshape(1, -1),
        operand.ravel(),
        updates.ravel(),
    )
    if combine == "add":
        flat += jnp.where(hits, values[None], 0).sum(axis=1, dtype=flat.dtype)
    elif combine == "multiply":
        flat *= jnp.where(hits, values[None], 1).prod(axis=1, dtype=flat.dtype)
    else:
        last = jnp.where(hits, lax.iota(jnp.int32, len(values))[None], -1).max(axis=1)
        flat = jnp.where(last >= 0, values.at[last].get(mode="clip"), flat)
    return flat.reshape(operand.shape)


def _sort(*operands: jax.Array, dimension: int, num_keys: int, **_: Any) -> list[jax.Array]:
    operands = tuple(jnp.moveaxis(operand, dimension, -1) for operand in operands)
    shape = (*operands[0].shape, operands[0].shape[-1])
    own, other = (lax.broadcasted_iota(jnp.int32, shape, len(shape) - d) for d in (2, 1))
    precedes = other < own
    for key in reversed(operands[:num_keys]):
        mine, theirs = key[..., None], key[..., None, :]
        less = (theirs < mine) | (jnp.isnan(mine) & ~jnp.isnan(theirs))
        precedes = less | (precedes & ((theirs == mine) | (jnp.isnan(mine) & jnp.isnan(theirs))))
    ranks = precedes.sum(axis=-1, dtype=jnp.int32)
    order = jnp.where(ranks[..., None, :] == own, other, 0).max(axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in operands]


def _top_k(operand: jax.Array, *, k: int, axis: int = -1, **_: Any) -> list[jax.Array]:
    positions = lax.broadcasted_iota(jnp.int32, operand.shape, axis % operand.ndim)
    descending = -operand if jnp.issubdtype(operand.dtype, jnp.floating) else ~operand
    negative = jnp.signbit(operand).astype(jnp.int32)  # top_k puts 0.0 before -0.0
    ordered = _sort(descending, negative, operand, positions, dimension=axis, num_keys=2)[2:]
    return [lax.slice_in_dim(x, 0, k, axis=axis) for x in ordered]


STAND_INS: dict[str, Callable[..., Any]] = {
    "cholesky": _cholesky,
    "dot_general": _dot,
    "scatter": functools.partial(_scatter, "set"),
    "scatter-add": functools.partial(_scatter, "add"),
    "scatter-mul": functools.partial(_scatter, "multiply"),
    "sort": _sort,
    "top_k": _top_k,
    "triangular_solve": _triangular_solve,
}
