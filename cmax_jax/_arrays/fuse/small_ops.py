"""Stand-ins, in plain array operations, for primitives that XLA hands to a library or a runtime.

Each takes a primitive's operands and parameters. They suit arrays of tens of elements only.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cmax_jax._arrays.fuse.admission import FLOATS, NUMBERS, PLAIN, Rule, Rules, scatter_rule


def _dot(a: jax.Array, b: jax.Array, *, dimension_numbers: Any, **params: Any) -> jax.Array:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [d for d in range(a.ndim) if d not in (*a_summed, *a_batch)]
    b_free = [d for d in range(b.ndim) if d not in (*b_summed, *b_batch)]
    kept = len(a_batch) + len(a_free) + len(b_free)
    shape = [*(a.shape[d] for d in (*a_batch, *a_free)), *(b.shape[d] for d in b_free)]
    shape += [a.shape[d] for d in a_summed]
    dtype = params["preferred_element_type"] or jnp.promote_types(a.dtype, b.dtype)

    def spread(x: jax.Array, order: list[int], absent: range) -> jax.Array:
        x = lax.convert_element_type(lax.transpose(x, order), dtype)
        return lax.broadcast_in_dim(x, shape, [d for d in range(len(shape)) if d not in absent])

    a = spread(a, [*a_batch, *a_free, *a_summed], range(kept - len(b_free), kept))
    b = spread(b, [*b_batch, *b_free, *b_summed], range(len(a_batch), kept - len(b_free)))
    return lax.reduce_sum(lax.mul(a, b), range(kept, len(shape)))


def _cholesky(matrix: jax.Array) -> jax.Array:
    rows = lax.broadcasted_iota(jnp.int32, matrix.shape[:-1], matrix.ndim - 2)
    columns = lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - 1)

    def eliminate(j: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        partial, indefinite = carry
        column = lax.dynamic_index_in_dim(partial, j, -1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, -1)
        column = jnp.where(rows >= j, column / jnp.sqrt(pivot), 0)
        rest = jnp.where(columns > j, partial - column[..., None] * column[..., None, :], partial)
        return jnp.where(columns == j, column[..., None], rest), indefinite | (pivot <= 0)

    start = matrix, jnp.zeros_like(matrix[..., 0, :1], bool)
    factor, indefinite = lax.fori_loop(jnp.int32(0), jnp.int32(matrix.shape[-1]), eliminate, start)
    return jnp.where(indefinite[..., None], jnp.nan, factor)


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
    rank = operand
    if jnp.issubdtype(operand.dtype, jnp.floating):  # by their bits: 0.0 before -0.0, NaN by sign
        rank = lax.bitcast_convert_type(operand, jnp.dtype(f"int{8 * operand.dtype.itemsize}"))
        rank = jnp.where(rank < 0, rank ^ jnp.iinfo(rank.dtype).max, rank)
    ordered = _sort(~rank, operand, positions, dimension=axis, num_keys=1)[1:]
    return [lax.slice_in_dim(x, 0, k, axis=axis) for x in ordered]


def _is_plain_precision(precision: Any) -> bool:
    """A CPU ignores these. It does not ignore a named algorithm."""
    return precision is None or all(
        isinstance(p, lax.Precision) for p in jax.tree.leaves(precision)
    )


def _empty(equation: Any) -> str | None:
    sizes = (variable.aval.size for variable in (*equation.invars, *equation.outvars))
    return None if all(sizes) else f"{equation.primitive.name} has an empty array"


def _narrowing(equation: Any) -> str | None:
    *operands, result = (v.aval.dtype for v in (*equation.invars, *equation.outvars))
    if any(jnp.promote_types(dtype, result) != result for dtype in operands):
        return f"dot_general narrows its operands to {result}"
    return None


RULES: Rules = {
    "cholesky": Rule("", {}, FLOATS, _empty, _cholesky),
    "dot_general": Rule(
        "dimension_numbers preferred_element_type",
        {"precision": _is_plain_precision},
        NUMBERS,
        _narrowing,
        _dot,
    ),
    "scatter": scatter_rule(None, functools.partial(_scatter, "set")),
    "scatter-add": scatter_rule("add", functools.partial(_scatter, "add")),
    "scatter-mul": scatter_rule("mul", functools.partial(_scatter, "multiply")),
    "sort": Rule("dimension num_keys", {"is_stable": bool}, PLAIN, _empty, _sort),
    "top_k": Rule("k axis", {"is_stable": bool}, NUMBERS, _empty, _top_k),
    # Conjugation does nothing to the real numbers that are admitted.
    "triangular_solve": Rule(
        "left_side lower transpose_a conjugate_a unit_diagonal",
        {},
        FLOATS,
        _empty,
        _triangular_solve,
    ),
}
