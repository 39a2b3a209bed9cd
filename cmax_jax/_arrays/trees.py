"""Array operations on whole pytrees, and the identity of states."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._arrays.types import Flag, PyTree, State

T = TypeVar("T")


def select(mask: Flag, chosen: T, otherwise: T) -> T:
    """`jnp.where` over leaves, with `mask` matching their leading axes."""

    def where(a: jax.Array, b: jax.Array) -> jax.Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(mask)
        return jnp.where(jnp.reshape(mask, jnp.shape(mask) + (1,) * trailing), a, b)

    return jax.tree.map(where, chosen, otherwise)


def take(tree: T, rows: Any) -> T:
    """The given rows of every leaf. Rows out of range are clamped."""
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="clip"), tree)


def put(tree: T, rows: jax.Array, values: Any, mask: Flag = True) -> T:
    """Writes rows where `mask` holds, without touching the rest of the table."""

    def write(leaf: jax.Array, value: jax.Array) -> jax.Array:
        return leaf.at[jnp.where(mask, rows, len(leaf))].set(value, mode="drop")

    return jax.tree.map(write, tree, values)


def zeros(tree: T, *leading: int) -> T:
    """Room for `leading` copies of a tree."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), tree)


def repeat(tree: T, count: int) -> T:
    """`count` copies of a tree along a new leading axis."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def repeat_each(tree: T, count: int) -> T:
    """Leaves `[n, ...]` as `[n * count, ...]`, with the copies of a row next to each other."""
    return tree if count == 1 else merge_leading(transposed(repeat(tree, count)))


def merge_leading(tree: T) -> T:
    """Leaves `[m, n, ...]` as `[m * n, ...]`."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), tree)


def transposed(tree: T) -> T:
    """Leaves `[m, n, ...]` as `[n, m, ...]`."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def computed_once(tree: T) -> T:
    """Stops XLA from repeating the work behind these arrays inside each of their consumers."""
    if on_accelerator():
        return tree
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Leaves as strongly typed arrays; weak types would compile a loop's body twice."""

    def convert(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and not jax.typeof(leaf).weak_type:
            return leaf
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(f"{name} must hold arrays or numbers, got {type(leaf).__name__}")
        array = jnp.asarray(leaf)
        return jax.lax.convert_element_type(array, array.dtype)

    return jax.tree.map(convert, tree)


def conform(name: str, tree: PyTree, template: PyTree, source: str = "start") -> PyTree:
    """`tree` in the dtypes of `template`, or an error if it is a different kind of thing."""
    found: Any = jax.tree.structure(tree)
    expected = jax.tree.structure(template)
    if found != expected:
        raise TypeError(f"{name} has structure {found}, but {source} has {expected}")

    def convert(path: Any, leaf: jax.Array, like: jax.Array) -> jax.Array:
        label = name + jax.tree_util.keystr(path)
        if leaf.shape != like.shape:
            raise ValueError(f"{label} has shape {leaf.shape}, but {source} has {like.shape}")
        if leaf.dtype == like.dtype:
            return leaf
        # Python numbers and x64 widen results without changing their meaning.
        kinds = (jnp.integer, jnp.floating)
        if not any(jnp.issubdtype(leaf.dtype, k) and jnp.issubdtype(like.dtype, k) for k in kinds):
            raise TypeError(f"{label} has dtype {leaf.dtype}, but {source} has {like.dtype}")
        return leaf.astype(like.dtype)

    return jax.tree_util.tree_map_with_path(convert, as_arrays(name, tree), template)


def is_finite(state: State) -> jax.Array:
    """Whether no leaf holds NaN or infinity."""
    floats = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return functools.reduce(
        jnp.logical_and, (jnp.isfinite(leaf).all() for leaf in floats), jnp.bool_(True)
    )


def flatten(state: State) -> jax.Array:
    """All the numbers of a state as one float vector."""
    _refuse_keys(state)
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(state)])


def fingerprint(state: State) -> jax.Array:
    """A state's bits as `uint32[W]`: equal exactly when the states are equal."""

    def words(leaf: jax.Array) -> jax.Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = jnp.where(leaf == 0, 0, leaf)  # -0.0 is 0.0
            if leaf.dtype.itemsize < 4:
                leaf = leaf.astype(jnp.float32)
        elif leaf.dtype.itemsize < 4:
            leaf = leaf.astype(jnp.int32)
        return jax.lax.bitcast_convert_type(leaf, jnp.uint32).ravel()

    _refuse_keys(state)
    return jnp.concatenate([words(leaf) for leaf in jax.tree.leaves(state)])


def is_key(leaf: Any) -> bool:
    """Whether it is an array of PRNG keys."""
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _refuse_keys(state: State) -> None:
    for path, leaf in jax.tree.leaves_with_path(state):
        if is_key(leaf):
            raise TypeError(
                f"state{jax.tree_util.keystr(path)} is a PRNG key, so no state would ever recur: "
                "leave it out of start, and keep it in the world"
            )


def identical(a: PyTree, b: PyTree) -> jax.Array:
    """Whether two trees of the same form hold the same numbers, counting NaN as one."""
    same = jax.tree.map(lambda x, y: ((x == y) | ((x != x) & (y != y))).all(), a, b)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same), jnp.bool_(True))


def same_key(a: jax.Array, b: jax.Array) -> jax.Array:
    """Compares fingerprints `[..., W]`, broadcasting the other axes."""
    if a.shape[-1] > 8:
        return (a == b).all(axis=-1)
    # Unrolled, short keys fuse into their consumer instead of making a pass of their own.
    return functools.reduce(jnp.logical_and, (a[..., w] == b[..., w] for w in range(a.shape[-1])))


def first_equal(keys: jax.Array, mask: jax.Array) -> jax.Array:
    """For each of `keys[n, W]`, the first masked row that equals it, or `n`."""
    rows = jnp.arange(len(keys), dtype=jnp.int32)
    if keys.shape[-1] > 8 or len(keys) < 16:
        return jnp.where(
            same_key(keys[:, None], keys[None]) & mask[None], rows[None], len(keys)
        ).min(1)
    # A word at a time, with the rows that are compared along the inner axis: vector arithmetic.
    first, words = computed_once((jnp.where(mask, rows, len(keys))[:, None], list(keys.T)))
    for word in words:
        first = jnp.where(word[:, None] == word[None], first, len(keys))
    return computed_once(first).min(axis=0)
