"""What a mesh of devices asks of the types of arrays.

Inside `shard_map`, an array's type says over which axes it varies, and a loop's carry may not
change its type. Outside, an array's type may say how it is sharded.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which any leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = (leaf if hasattr(leaf, "mat") else jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.mat.varying for kind in types))


def varying_like(tree: T, others: Any) -> T:
    """A tree whose every leaf varies wherever any of its own or of `others` does."""
    if not _checked_axes():
        return tree
    axes = varying_axes((tree, others))
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(leaf, (*axes - varying_axes(leaf),), to="varying"), tree
    )


def stable(function: Callable[[T], Any], carry: T) -> T:
    """A carry that already varies wherever anything that `function` makes of it does."""
    axes = _checked_axes()
    carry = varying_like(carry, None)
    while (before := varying_axes(carry)) != axes:
        carry = varying_like(carry, jax.make_jaxpr(function)(carry).out_avals)
        if varying_axes(carry) == before:
            break
    return carry


def _checked_axes() -> frozenset[Any]:
    axes = jax.sharding.get_abstract_mesh().manual_axes
    # With `check_vma=False` nothing varies, even when told to.
    return varying_axes(jax.lax.pcast(jnp.int32(0), axes, to="varying") if axes else None)


def any_sharded(tree: Any) -> bool:
    """Whether any leaf is explicitly sharded."""
    specs = (jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(tree))
    return any(axis is not None for spec in specs for axis in spec)


def within_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Makes new arrays belong to the explicit mesh that these do, where the user has set none."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(tree):
            if (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def replicated(tree: T) -> T:
    """Explicitly sharded leaves, whole on every device."""
    return jax.tree.map(_replicated, tree)


def _leading_sharding(arrays: Any) -> NamedSharding | None:
    """How the leading axis of these arrays is explicitly sharded, if that of any is."""
    for array in jax.tree.leaves(arrays):
        sharding = jax.typeof(array).sharding
        if array.ndim and sharding.spec[0] is not None:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def on_each_shard(function: Callable[[Any, Any], tuple[Any, Any]], own: Any, shared: Any) -> Any:
    """`function(own, shared) -> (own, shared)`, where `own` has a leading axis of lanes.

    If that axis is explicitly sharded, each device runs its lanes without waiting for the others.
    """
    sharding = _leading_sharding(own)
    if sharding is None:
        return function(own, shared)
    specs = sharding.spec, PartitionSpec()
    own, shared = jax.sharding.reshard(own, sharding), replicated(shared)
    run = jax.shard_map(
        function, mesh=sharding.mesh, in_specs=specs, out_specs=specs, check_vma=False
    )
    return run(own, shared)


def _replicated(array: jax.Array) -> jax.Array:
    if not any_sharded(array):
        return array
    whole = NamedSharding(jax.typeof(array).sharding.mesh, PartitionSpec())
    return jax.sharding.reshard(array, whole)
