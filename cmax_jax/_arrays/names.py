"""The names that arrays have in a file. They are stated apart, so code can be renamed freely."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from cmax_jax._arrays.types import PyTree

T = TypeVar("T", bound=type)
SAVED_AS: dict[type, tuple[str, ...]] = {}


def saved_as(*names: str) -> Callable[[T], T]:
    """Names the fields of a `NamedTuple`, in order. An empty name adds no level to the path."""

    def register(record: T) -> T:
        SAVED_AS[record] = names
        return record

    return register


def named(
    tree: PyTree, prefix: str = "", is_leaf: Callable[[Any], bool] = lambda node: False
) -> dict[str, Any]:
    """The leaves in JAX's order, by name. A user's pytree goes by its own keys."""
    if is_leaf(tree) or jax.tree_util.all_leaves([tree]):
        return {prefix: tree}
    children = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    leaves: dict[str, Any] = {}
    for name, (_, child) in zip(SAVED_AS.get(type(tree), keys), children, strict=True):
        below = named(child, "/".join(filter(None, (prefix, name))), is_leaf)
        if twice := leaves.keys() & below:
            raise ValueError(f"two arrays of the memory would be saved as {min(twice)}")
        leaves |= below
    return leaves
