"""Between what a robot reports and a state."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cmax_jax._arrays.types import PyTree


def from_json(reading: Any, like: PyTree, name: str = "the value") -> PyTree:
    """Nested lists, dicts or arrays as a tree of finite arrays like `like`.

    Raises:
        ValueError: Calling it `name`, if it has another shape or is not finite.
    """
    if like is None:
        return None
    if isinstance(like, Mapping):
        if not isinstance(reading, Mapping) or reading.keys() != like.keys():
            raise ValueError(f"{name} must have the keys {', '.join(like)}, got {reading!r:.80}")
        return {key: from_json(reading[key], like[key], f"{name}[{key!r}]") for key in like}
    children, structure = jax.tree.flatten(like, is_leaf=lambda node: node is not like)
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(like)):
        if not isinstance(reading, list | tuple):
            reading = jax.tree.leaves(reading, is_leaf=lambda node: node is not reading)
        if len(reading) != len(children):
            raise ValueError(f"{name} must have {len(children)} parts, got {reading!r:.80}")
        pairs = enumerate(zip(reading, children, strict=True))
        return jax.tree.unflatten(
            structure, [from_json(a, b, f"{name}[{i}]") for i, (a, b) in pairs]
        )
    return _array(name, reading, like)


def _array(name: str, reading: Any, like: Any) -> np.ndarray:
    try:
        numbers = np.asarray(reading)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "biuf" or numbers.shape != like.shape:
        raise ValueError(f"{name} must be numbers of shape {like.shape}, got {reading!r:.80}")
    with np.errstate(all="ignore"):
        converted = numbers.astype(like.dtype)
    if not (np.isfinite(numbers).all() and np.isfinite(converted).all()):
        raise ValueError(f"{name} is not finite: {reading!r:.80}")
    if converted.dtype.kind != "f" and (converted != numbers).any():
        raise ValueError(f"{name} must fit {like.dtype} exactly, got {reading!r:.80}")
    return converted


def to_json(tree: PyTree) -> Any:
    """Arrays as nested lists, which `from_json` turns back."""
    if tree is None:
        return None
    if isinstance(tree, Mapping):
        return {str(key): to_json(value) for key, value in tree.items()}
    if isinstance(tree, jax.Array | np.ndarray | np.generic | int | float):
        return np.asarray(tree).tolist()
    return [to_json(child) for child in jax.tree.leaves(tree, is_leaf=lambda x: x is not tree)]
