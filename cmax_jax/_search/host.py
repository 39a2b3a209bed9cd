"""A simulator that is not written in JAX, as a step of a model or of a world."""

import collections
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import PyTree


def on_host(simulate: Callable[..., PyTree], *, remember: int = 0) -> Callable[..., Any]:
    """Makes a batched NumPy function a JAX function of one item, which any `vmap` batches again.

    All the moves of a search's round, in all lanes, come in one call, so give the agent a `width`.
    Calls never overlap. They may come from any thread, repeat, and include moves that are not used.

    Args:
        simulate: `(states, *others) -> next states`. Each argument is an array or a pytree of them,
            with a leading axis of any length. The result is like the first argument. It must
            depend on the arguments alone, item by item.
        remember: How many results to keep on the host, for all lanes and trials.
    """
    checks.check_function("simulate", simulate)
    checks.check_count("remember", remember, least=0)
    bridge = _Bridge(simulate, remember)

    def step(*arguments: PyTree) -> PyTree:
        arguments = jax.lax.stop_gradient(trees.as_arrays("arguments", arguments))
        if not arguments or not jax.tree.leaves(arguments[0]):
            raise TypeError("a function from on_host needs a state as its first argument")
        like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments[0])
        rank = jax.tree.leaves(like)[0].ndim
        return jax.pure_callback(
            lambda *given: bridge.call(rank, given), like, *arguments, vmap_method="broadcast_all"
        )

    return step


class _Bridge:
    def __init__(self, simulate: Callable[..., PyTree], remember: int) -> None:
        self._simulate, self._remember = simulate, remember
        self._known: collections.OrderedDict[bytes, bytes] = collections.OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process gets its own lock."""
        return _Bridge, (self._simulate, self._remember)

    def call(self, rank: int, arguments: tuple[PyTree, ...]) -> PyTree:
        """`rank` is that of the first leaf in one item; all the axes before are the batch."""
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [np.asarray(leaf) for leaf in leaves]
        batch = leaves[0].shape[: leaves[0].ndim - rank]
        count, states = int(np.prod(batch)), jax.tree.structure(arguments[0])
        rows = [leaf.reshape(count, *leaf.shape[len(batch) :]) for leaf in leaves]
        with self._lock:
            found = self._results(structure, rows)
        results, first = [], 0
        for leaf in leaves[: len(jax.tree.leaves(arguments[0]))]:
            last = first + leaf.nbytes // count
            results.append(found[:, first:last].copy().view(leaf.dtype).reshape(leaf.shape))
            first = last
        return jax.tree.unflatten(states, results)

    def _results(self, structure: Any, rows: list[np.ndarray]) -> np.ndarray:
        """The bytes of each item's result. Equal items are simulated once."""
        form = repr([(row.dtype.char, row.shape[1:]) for row in rows]).encode()
        known, keys = self._known, [form + item.tobytes() for item in _as_bytes(rows)]
        if missing := {key: row for row, key in enumerate(keys) if key not in known}:
            chosen = list(missing.values())
            arguments = jax.tree.unflatten(structure, [row[chosen] for row in rows])
            results = _as_bytes(_checked(self._simulate(*arguments), arguments[0]))
            known.update(zip(missing, (result.tobytes() for result in results), strict=True))
        found = np.frombuffer(b"".join(known[key] for key in keys), np.uint8)
        while len(known) > self._remember:
            known.popitem(last=False)
        return found.reshape(len(keys), -1)


def _as_bytes(leaves: list[np.ndarray]) -> np.ndarray:
    flat = (np.ascontiguousarray(leaf).reshape(len(leaf), -1) for leaf in leaves)
    return np.hstack([leaf.view(np.uint8) for leaf in flat])


def _checked(result: PyTree, like: PyTree) -> list[np.ndarray]:
    wanted = jax.tree.leaves(like)
    leaves = jax.tree.leaves(jax.tree.map(lambda _, found: np.asarray(found), like, result))
    for leaf, other in zip(leaves, wanted, strict=True):
        if leaf.shape != other.shape:
            raise ValueError(f"simulate must return the shape {other.shape}, got {leaf.shape}")
    return [leaf.astype(other.dtype) for leaf, other in zip(leaves, wanted, strict=True)]
