"""The open list of one search, stored in whichever of two ways suits its size.

Both pop by lower f, then lower V, then the node generated first, and give identical searches.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._core import hashing, trees, wide
from cmax_jax._core.types import State
from cmax_jax._core.wide import Wide

FLAT_LIMIT = 1024
"""Up to this many nodes, scanning all of them is faster than keeping an index."""
_FAN_OUT = 16
_NEVER = 2**31 - 1


class Node(NamedTuple):
    """A state as the search reached it."""

    state: State
    key: jax.Array  # uint32[W]
    value: Wide  # V
    terminal: jax.Array  # popping it ends the search
    g: Wide
    parent: jax.Array  # the number of the expansion that reached it
    action: jax.Array  # the action that reached it
    first_action: jax.Array  # the first action on the path from the root


class FlatFrontier(NamedTuple):
    """One slot for each of K expansions and A actions, scanned in full.

    Nothing is overwritten. A state reached again gets a second slot, which inherits the first
    one's place in the tie order; the cheaper slot is popped and closes both. That is decrease-key.
    """

    nodes: Node  # [K * A]
    order: jax.Array  # int32[K * A]: the first slot of the same state; -1 closed; _NEVER unused
    root_key: jax.Array

    @staticmethod
    def start(root: Node, size: int) -> "FlatFrontier":
        """An empty open list for `size` nodes, with the root closed."""
        return FlatFrontier(trees.zeros(root, size), jnp.full(size, _NEVER, jnp.int32), root.key)

    def push(self, expansion: jax.Array, children: Node, valid: jax.Array) -> "FlatFrontier":
        """Adds the children `[A]` of one expansion where `valid[A]`."""
        first = expansion * len(valid)

        def write(leaf: jax.Array, new: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(leaf, new, first, axis=0)

        valid &= ~trees.same_key(children.key, self.root_key[None])
        nodes = jax.tree.map(write, self.nodes, children)
        own = first + jnp.arange(len(valid), dtype=jnp.int32)
        order = write(self.order, jnp.where(valid, own, _NEVER))
        same = trees.same_key(children.key[:, None], nodes.key[None])
        inherited = jnp.where(same, order[None], _NEVER).min(axis=1)
        order = write(order, jnp.where(valid, inherited, _NEVER))
        return self._replace(nodes=nodes, order=order)

    def pop(self) -> tuple["FlatFrontier", Node, jax.Array]:
        """Closes and returns the best node, and whether there was one."""
        size = len(self.order)
        is_open = (self.order >= 0) & (self.order != _NEVER)
        rank = self.order * size + jnp.arange(size, dtype=jnp.int32)
        *_, best = _least(_priority(self.nodes, is_open, rank))
        order = jnp.where(self.order == best // size, -1, self.order)
        return self._replace(order=order), trees.take(self.nodes, best % size), best != _NEVER


class IndexedFrontier(NamedTuple):
    """Nodes found through a hash index, under a tournament tree: log K work for an expansion."""

    nodes: Node  # [size], in the order of generation
    index: hashing.HashIndex
    levels: list[list[jax.Array]]  # priorities: of each node, then the least of each _FAN_OUT
    popped: jax.Array  # the row whose removal the levels do not show yet

    @staticmethod
    def start(root: Node, size: int) -> "IndexedFrontier":
        """An empty open list for `size` nodes, with the root closed."""
        size += 1
        index, _ = hashing.find_or_add(
            hashing.empty(size, root.key), root.key[None], jnp.ones(1, bool)
        )
        closed = _priority(root, jnp.bool_(False), jnp.int32(0))
        levels, groups = [], size
        while not levels or groups > 1:
            groups = -(-groups // _FAN_OUT)
            levels.append(trees.repeat(closed, groups * _FAN_OUT))
        return IndexedFrontier(trees.zeros(root, size), index, levels, jnp.int32(0))

    def push(self, expansion: jax.Array, children: Node, valid: jax.Array) -> "IndexedFrontier":
        """Adds or improves the children `[A]` of one expansion where `valid[A]`."""
        # Siblings may be the same state: the first stands for all, by the cheapest of their edges.
        actions = jnp.arange(len(valid), dtype=jnp.int32)
        same = trees.same_key(children.key[:, None], children.key[None]) & valid[None]
        edges = [jnp.where(same, part[None], jnp.inf) for part in children.g]
        *_, cheapest = _least([*edges, jnp.where(same, actions[None], _NEVER)])
        valid &= trees.first_equal(children.key, valid) == actions
        children = trees.take(children, cheapest)

        index, rows = hashing.find_or_add(self.index, children.key, valid)
        is_open = (trees.take(self.levels[0][-1], rows) != _NEVER) & (rows != self.popped)
        improved = is_open & wide.less(children.g, trees.take(self.nodes.g, rows))
        changed = valid & ((rows >= self.index.count) | improved)
        nodes = trees.put(self.nodes, rows, children, changed)

        rows = jnp.append(jnp.where(changed, rows, self.popped), self.popped)
        priority = _priority(trees.take(nodes, rows), jnp.append(changed, False), rows)
        levels = []
        for level in self.levels:
            levels.append(trees.put(level, rows, priority))
            rows //= _FAN_OUT
            priority = _least([part.reshape(-1, _FAN_OUT)[rows] for part in levels[-1]])
        return self._replace(nodes=nodes, index=index, levels=levels)

    def pop(self) -> tuple["IndexedFrontier", Node, jax.Array]:
        """Closes and returns the best node, and whether there was one. A push must follow."""
        *_, best = _least(self.levels[-1])
        found = best != _NEVER
        row = jnp.where(found, best, 0)
        return self._replace(popped=row), trees.take(self.nodes, row), found


def _priority(nodes: Node, is_open: jax.Array, rank: jax.Array) -> list[jax.Array]:
    floats = (*wide.add(nodes.g, nodes.value), *nodes.value)
    return [*(jnp.where(is_open, x, jnp.inf) for x in floats), jnp.where(is_open, rank, _NEVER)]


def _least(columns: Sequence[jax.Array]) -> list[jax.Array]:
    """The lexicographic minimum along the last axis, of float columns and then an integer one."""

    def lesser(a: Sequence[jax.Array], b: Sequence[jax.Array]) -> list[jax.Array]:
        pairs = list(zip(a, b, strict=True))
        a_first = functools.reduce(
            lambda rest, pair: (pair[0] < pair[1]) | ((pair[0] == pair[1]) & rest),
            reversed(pairs[:-1]),
            a[-1] < b[-1],
        )
        return [jnp.where(a_first, x, y) for x, y in pairs]

    greatest = [*(jnp.array(jnp.inf, x.dtype) for x in columns[:-1]), jnp.int32(_NEVER)]
    return jax.lax.reduce(list(columns), greatest, lesser, (columns[0].ndim - 1,))
