"""Control flow that stays cheap under `vmap`, by deciding for all the trials of a batch at once."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

T = TypeVar("T")


@custom_vmap
def most(numbers: jax.Array) -> jax.Array:
    """The largest of them, across every enclosing `vmap` too."""
    return jnp.max(numbers)


@most.def_vmap
def _most_batched(size: int, batched: Any, numbers: jax.Array) -> tuple[jax.Array, bool]:
    return most(numbers), False


def only_if(wanted: jax.Array, update: Callable[[T], T], old: T) -> T:
    """`update(old)` if it is wanted. It costs nothing while no trial wants it."""

    def chosen() -> T:
        return jax.tree.map(lambda a, b: jnp.where(wanted, a, b).astype(b.dtype), update(old), old)

    return jax.lax.cond(most(wanted), chosen, lambda: old)
