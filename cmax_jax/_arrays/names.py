"""The names that arrays have in a file. They are stated apart, so code can be renamed freely."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax

from cmax_jax._arrays.types import PyTree

T = TypeVar("T", bound=type)
SAVED_AS: dict[type, tuple[str, ...]] = {}
_ADDED: dict[type, frozenset[str]] = {}


def saved_as(*names: str, added: Collection[str] = ()) -> Callable[[T], T]:
    """A decorator that fixes the names under which a `NamedTuple` is saved in a memory.

    Its fields can then be renamed, and older files still load.

    Args:
        names: One for each field, in order. An empty name adds no level to an array's path.
        added: Those of the names that older files lack. Such a file loads with zeros there.
    """
    if isinstance(added, str) or not {*added} <= {*names}:
        raise ValueError(f"added must be a tuple of names among {names}, got {added!r}")

    def register(record: T) -> T:
        if len(fields := getattr(record, "_fields", ())) != len(names):
            raise ValueError(
                f"saved_as needs a NamedTuple with a field for each of {names}, "
                f"but {record.__name__} has the fields {fields}"
            )
        SAVED_AS[record] = names
        if added:
            _ADDED[record] = frozenset(added)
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


def added_later(tree: PyTree, prefix: str = "") -> set[str]:
    """The names of the leaves that `saved_as` allows a file to lack."""
    found: set[str] = set()
    for path, node in named(tree, prefix, lambda node: type(node) in _ADDED).items():
        if type(node) in _ADDED:
            for name, child in zip(SAVED_AS[type(node)], node, strict=True):
                list_below = named if name in _ADDED[type(node)] else added_later
                found.update(list_below(child, "/".join(filter(None, (path, name)))))
    return found
