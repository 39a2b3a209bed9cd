"""Stand-ins that let a loop which updates large tables be one fast kernel.

Each takes a primitive's operands and parameters.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cmax_jax._arrays.fuse.admission import NATIVE, Rules, scatter_rule
from cmax_jax._arrays.fuse.kernel import stored


def _gather(operand: jax.Array, indices: jax.Array, **params: Any) -> jax.Array:
    """The same gather with its batch axes reversed, so that `vmap`'s lanes are the inner loop."""
    numbers, axes = params["dimension_numbers"], list(range(indices.ndim - 1))
    if len(axes) < 2 or not indices.size or min(numbers.offset_dims, default=len(axes)) < len(axes):
        return lax.gather_p.bind(operand, indices, **params)
    columns = []
    for column, axis in enumerate(numbers.start_index_map):
        is_whole = params["slice_sizes"][axis] == operand.shape[axis]
        columns.append(indices[..., column].T if is_whole else stored(indices[..., column].T))
    batching = tuple(axes[::-1][axis] for axis in numbers.start_indices_batching_dims)
    params["dimension_numbers"] = numbers._replace(start_indices_batching_dims=batching)
    params["indices_are_sorted"] = False
    gathered = lax.gather_p.bind(operand, jnp.stack(columns, axis=-1), **params)
    return jnp.moveaxis(gathered, axes, axes[::-1])


def _scatter(
    combine: Callable[[jax.Array, jax.Array], jax.Array],
    operand: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_: Any,
) -> jax.Array:
    """A loop that writes one window at a time, in place."""
    if updates.size == 0 or operand.size == 0:
        return operand
    numbers, batch = dimension_numbers, indices.shape[:-1]
    if indices.dtype.itemsize < 4:  # too narrow to hold every position
        indices = indices.astype(jnp.int32)
    sides = iter(updates.shape[d] for d in numbers.update_window_dims)
    collapsed = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = [1 if d in collapsed else next(sides) for d in range(operand.ndim)]
    starts = {d: indices[..., i] for i, d in enumerate(numbers.scatter_dims_to_operand_dims)}
    inside = jnp.ones(batch, bool)
    if mode != lax.GatherScatterMode.CLIP:
        for d, start in starts.items():
            inside &= (start >= 0) & (start <= operand.shape[d] - window[d])
    for d, axis in zip(
        numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
    ):
        starts[d] = lax.broadcasted_iota(indices.dtype, batch, axis)
    last = range(updates.ndim - len(numbers.update_window_dims), updates.ndim)
    windows = jnp.moveaxis(updates, numbers.update_window_dims, last).reshape(-1, *window)
    columns, inside = jax.tree.map(jnp.ravel, (starts, inside))
    columns, inside, windows = jax.tree.map(stored, (columns, inside, windows))

    def write(number: jax.Array, table: jax.Array) -> jax.Array:
        pick = functools.partial(lax.dynamic_index_in_dim, index=number, keepdims=False)
        zero = jnp.zeros((), indices.dtype)
        start = [pick(columns[d]) if d in columns else zero for d in range(table.ndim)]
        old = lax.dynamic_slice(table, start, window, allow_negative_indices=False)
        new = lax.select(pick(inside), combine(old, pick(windows)), old)
        return lax.dynamic_update_slice(table, new, start, allow_negative_indices=False)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(math.prod(batch)), write, operand)


RULES: Rules = {
    "optimization_barrier": NATIVE["optimization_barrier"]._replace(
        stand_in=lambda *arrays: [stored(array) for array in arrays]
    ),
    "gather": NATIVE["gather"]._replace(stand_in=_gather),
    "scatter": scatter_rule(None, functools.partial(_scatter, lambda old, new: new)),
    "scatter-add": scatter_rule("add", functools.partial(_scatter, jnp.add)),
    "scatter-min": scatter_rule("min", functools.partial(_scatter, jnp.minimum)),
    "scatter-mul": scatter_rule("mul", functools.partial(_scatter, jnp.multiply)),
}
