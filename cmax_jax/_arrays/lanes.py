"""Control flow that stays cheap under `vmap`.

A vmapped `while_loop` selects over its whole carry in each iteration, and a vmapped `cond` runs
both branches. These helpers decide for all lanes together instead, whoever applied the `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from cmax_jax._arrays import meshes, trees
from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._arrays.programs import can_be_hidden
from cmax_jax._arrays.types import Flag, PyTree

T = TypeVar("T")

_LONGEST_BLIND = 128
"""An accelerator runs a loop of up to this many iterations to its end, without asking the host."""
_ASKINGS = 32
"""In a longer loop it asks about so many times, with as many iterations between as that allows."""


@custom_vmap
def any_lane(flags: jax.Array) -> jax.Array:
    """Whether a flag is set anywhere, across every enclosing `vmap` too."""
    return jnp.any(flags)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(flags), False


def by_columns(tree: T) -> T:
    """The same arrays, which a CPU computes once and stores with the lanes innermost.

    A state's few numbers then lie apart, and work on each of them is vector arithmetic.
    """
    return tree if on_accelerator() else jax.tree.map(_by_columns, tree)


@custom_vmap
def _by_columns(array: jax.Array) -> jax.Array:
    return trees.computed_once(array.T).T


@_by_columns.def_vmap
def _by_columns_batched(size: int, batched: Any, array: jax.Array) -> tuple[jax.Array, bool]:
    return _by_columns(array), True


def while_any(
    busy: Callable[[T], jax.Array], body: Callable[[T], T], carry: T, most: int | None = None
) -> T:
    """Loops until no lane is busy. `body` must leave the results of idle lanes alone.

    `most` promises that no lane is busy after so many iterations.
    """
    carry = meshes.stable(lambda carry: (busy(carry), body(carry)), carry)
    if most is None or not on_accelerator():
        return jax.lax.while_loop(lambda carry: any_lane(busy(carry)), body, carry)

    def blindly(count: int, carry: T) -> T:
        return jax.lax.fori_loop(0, count, lambda _, carry: body(carry), carry) if count else carry

    if most <= _LONGEST_BLIND:
        return blindly(most, carry)
    length = min(-(-most // _ASKINGS), _LONGEST_BLIND)
    stretches, rest = divmod(most, length)
    return jax.lax.while_loop(
        lambda loop: (loop[0] < stretches) & any_lane(busy(loop[1])),
        lambda loop: (loop[0] + 1, blindly(length, loop[1])),
        (jnp.int32(0), blindly(rest, carry)),
    )[1]


def fold_blocks(
    fold: Callable[[T, Callable[..., Any], jax.Array], T],
    carry: T,
    used: jax.Array,
    room: int,
    block: int,
) -> T:
    """Folds the first `used` of `room` rows, so that on a CPU the rest cost no time.

    `fold(carry, cut, rows)` gets a block's row numbers, and `cut(tree, axis)` to take them from
    arrays. It must ignore rows from `used` on. One that it has seen before has the number `room`.
    """
    size = room if on_accelerator() else min(room, block)

    def one_block(loop: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        first = jnp.minimum(loop[0], room - size)
        rows = first + jnp.arange(size, dtype=jnp.int32)

        def cut(tree: Any, axis: int) -> Any:
            return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size, axis), tree)

        return loop[0] + size, fold(loop[1], cut, jnp.where(rows >= loop[0], rows, room))

    return while_any(
        lambda loop: loop[0] < used, one_block, (jnp.int32(0), carry), -(-room // size)
    )[1]


def write_if_any(wanted: jax.Array, write: Callable[[T], T], carry: T) -> T:
    """`update_if_any` for a masked write, which an accelerator does sooner than it could ask."""
    return write(carry) if on_accelerator() else update_if_any(wanted, write, carry)


def update_if_any(wanted: jax.Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` unless no lane wants it. It must leave the results of the others alone.

    This is a loop that runs once or never, since a `cond` would copy tables. It also stops XLA from
    keeping a copy of a table for a read that it had put off: a loop's inputs are ready before it.
    """
    once = jnp.asarray(wanted)
    return while_any(lambda c: c[0], lambda c: (jnp.zeros_like(once), update(c[1])), (once, carry))[
        1
    ]


def replaced_if(wanted: Flag, make: Callable[[], T], old: T) -> T:
    """`make()` in the lanes that want it. It costs nothing while none does."""
    return update_if_any(jnp.asarray(wanted), lambda now: trees.select(wanted, make(), now), old)


def fold_lanes(
    grow: Callable[..., T], expand: Callable[..., Any], carry: Any, *batch: Any, width: int
) -> T:
    """`grow(expand, carry, *batch)`, where a `vmap` lengthens the batch instead of adding an axis.

    That leaves `grow` free to choose the memory layout for all lanes together. It returns the carry
    and a batch, as does `expand(carry, number, *batch)`, the only function to see a lane's data.
    Its batch has `width` items in a row for each one of `grow`'s.
    """

    def widened(given: Any) -> Any:
        return expand(given[0], given[1], *trees.repeat_each(given[2], width))

    carry, number, batch = meshes.stable(widened, (carry, jnp.int32(0), batch))
    example = trees.repeat_each(batch, width)
    traced, result = jax.make_jaxpr(expand, return_shape=True)(carry, number, *example)

    def explicit(consts: list[jax.Array], *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    if not can_be_hidden(traced):
        return grow(functools.partial(explicit, traced.consts), carry, *batch)
    return _folded(grow, explicit)(list(traced.consts), carry, batch)


def _folded(grow: Callable[..., Any], expand: Callable[..., Any]) -> Callable[..., Any]:
    @custom_vmap
    def run(consts: list[jax.Array], carry: Any, batch: Any) -> Any:
        return grow(functools.partial(expand, consts), carry, *batch)

    @run.def_vmap
    def run_batched(size: int, batched: list[Any], consts: list[jax.Array], *rest: Any) -> Any:
        carry, batch = jax.tree.map(
            lambda leaf, has_lanes: leaf if has_lanes else trees.repeat(leaf, size),
            list(rest),
            list(batched[1:]),
        )
        const_axes = [0 if has_lanes else None for has_lanes in batched[0]]

        def by_lane(tree: Any) -> Any:
            return jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), tree)

        def expand_all(consts: list[jax.Array], carry: Any, number: jax.Array, *batch: Any) -> Any:
            axes = (const_axes, 0, None, *[0] * len(batch))
            carry, outputs = jax.vmap(expand, axes)(consts, carry, number, *by_lane(batch))
            return carry, trees.merge_leading(outputs)

        carry, outputs = _folded(grow, expand_all)(consts, carry, trees.merge_leading(batch))
        result = carry, by_lane(outputs)
        return result, jax.tree.map(lambda _: True, result)

    return run


def map_where(
    function: Callable[[PyTree, PyTree], T], shared: PyTree, items: PyTree, mask: jax.Array
) -> T:
    """`function(shared, item)` for the items `[n, ...]` under `mask[n]`, and zeros for the rest.

    Wanted items from all lanes are packed into chunks, so the cost follows their number, not `n`.
    """
    example = trees.take(items, 0)
    traced, result = jax.make_jaxpr(function, return_shape=True)(shared, example)
    if not can_be_hidden(traced):
        # An unwanted item may be no valid input, so a wanted one stands in for it.
        items = trees.select(mask, items, trees.repeat(trees.take(items, mask.argmax()), len(mask)))
        results = jax.vmap(function, (None, 0))(shared, items)
        return trees.select(mask, results, trees.zeros(result, len(mask)))
    # What `function` closes over may be vmapped too, so it becomes an argument.
    fixed = [*traced.consts, *jax.tree.leaves(shared)]
    num_consts = len(traced.consts)

    def flat_function(*arguments: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, arguments[:num_consts], *arguments[num_consts:])

    item_leaves = jax.tree.leaves(items)
    axes: list[Any] = [()] * len(fixed) + [(0,)] * len(item_leaves)
    outputs = _packed(flat_function, jax.tree.leaves(result), axes)(mask, *fixed, *item_leaves)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _packed(
    function: Callable[..., list[jax.Array]], result: list[Any], axes: list[tuple[int, ...]]
) -> Callable[..., list[jax.Array]]:
    """The packing loop. `axes[i]` names the axes of the mask that lead argument `i`."""

    @custom_vmap
    def run(mask: jax.Array, *arguments: jax.Array) -> list[jax.Array]:
        total = mask.size
        chunk = _chunk_size(total)
        # Not `jnp.nonzero`, which newer JAX keeps whole, and so out of a kernel.
        ranks, everything = (
            jnp.cumsum(mask, dtype=jnp.int32) - 1,
            jnp.arange(total, dtype=jnp.int32),
        )
        wanted = trees.put(
            jnp.full(total + chunk, total, jnp.int32), ranks, everything, mask.ravel()
        )

        def apply(position: jax.Array) -> list[jax.Array]:
            where = jnp.unravel_index(position, mask.shape)
            rows = (tuple(where[axis] for axis in own) for own in axes)
            return function(*(a[row] if row else a for a, row in zip(arguments, rows, strict=True)))

        def run_chunk(number: jax.Array, outputs: list[jax.Array]) -> list[jax.Array]:
            positions = jax.lax.dynamic_slice_in_dim(wanted, number * chunk, chunk)
            # Padding repeats a real item: a made-up one could keep an iterative solver busy.
            real = jnp.where(positions < total, positions, positions[0])
            return trees.put(outputs, positions, jax.vmap(apply)(real))

        chunks = (mask.sum() + chunk - 1) // chunk
        blank = meshes.varying_like(trees.zeros(result, total), (mask, arguments))
        outputs = jax.lax.fori_loop(0, chunks, run_chunk, blank)
        return [output.reshape(mask.shape + output.shape[1:]) for output in outputs]

    @run.def_vmap
    def run_batched(size: int, batched: list[bool], mask: jax.Array, *arguments: Any) -> Any:
        if not batched[0]:
            mask = trees.repeat(mask, size)
        shifted = [
            (0,) * is_batched + tuple(axis + 1 for axis in own)
            for own, is_batched in zip(axes, batched[1:], strict=True)
        ]
        return _packed(function, result, shifted)(mask, *arguments), [True] * len(result)

    return run


def _chunk_size(total: int) -> int:
    """Padding costs a CPU as much as real work, and an accelerator next to nothing."""
    return min(total, 4096) if on_accelerator() else 1
