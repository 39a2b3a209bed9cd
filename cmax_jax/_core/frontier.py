"""The open lists of B searches, stored in whichever of two ways suits their size.

Both pop by lower f, then lower V, then the node generated first, and give identical searches.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._core import hashing, trees, wide
from cmax_jax._core.model import CheckedModel
from cmax_jax._core.types import State
from cmax_jax._core.wide import Wide

FLAT_LIMIT = 512
"""Up to this many nodes, scanning all of them is faster than keeping an index."""
_FAN_OUT = 16
_NEVER = 2**31 - 1
_CLOSED = -1


class Vertex(NamedTuple):
    """What is known of a state before any path reaches it."""

    state: State
    key: jax.Array  # uint32[W]
    value: Wide  # V
    terminal: jax.Array  # popping it ends the search


class Node(NamedTuple):
    """A vertex as the search reached it."""

    vertex: Vertex
    g: Wide
    parent: jax.Array  # the number of the expansion that reached it
    action: jax.Array  # the action that reached it
    first_action: jax.Array  # the first action on the path from the root


def start_frontier(roots: Node, model: CheckedModel, expansions: int) -> "Frontier":
    """Open lists that hold only `roots[B]`, with room for all that K expansions can generate."""
    size = expansions * model.num_actions
    if size <= FLAT_LIMIT:
        return FlatFrontier.start(roots, expansions, model.num_actions)
    return IndexedFrontier.start(roots, min(size, model.num_states or size) + 1)


class FlatFrontier(NamedTuple):
    """A row for each expansion and action, scanned in full. What is scanned has the trees along
    its last axis, which makes a scan vector arithmetic.

    Nothing is overwritten. A state reached again gets a second row, which inherits the first one's
    place in the tie order; the cheaper row is popped and closes both. That is decrease-key.
    """

    stored: Node  # [K, B, A]
    keys: list[jax.Array]  # W of uint32[K * A, B]
    priorities: list[jax.Array]  # 4 of int[K * A, B]
    order: jax.Array  # int32[K * A, B]: the first row of the same state, or _NEVER if unused
    closed: jax.Array  # bool[K * A, B]
    root_keys: jax.Array  # uint32[B, W]

    @staticmethod
    def start(roots: Node, expansions: int, num_actions: int) -> "FlatFrontier":
        """Room for the children of that many expansions in each tree."""
        size, keys = expansions * num_actions, roots.vertex.key
        return FlatFrontier(
            stored=trees.zeros(
                jax.vmap(lambda root: trees.zeros(root, num_actions))(roots), expansions
            ),
            keys=trees.zeros(list(keys.T), size),
            priorities=trees.zeros(_priority(roots), size),
            order=jnp.full((size, len(keys)), _NEVER, jnp.int32),
            closed=jnp.zeros((size, len(keys)), bool),
            root_keys=keys,
        )

    def best(self) -> tuple[jax.Array, jax.Array]:
        """Each tree's best open row, and whether it has one."""
        shift = len(self.order).bit_length()
        rank = (self.order << shift) + jnp.arange(len(self.order), dtype=jnp.int32)[:, None]
        is_open = ~self.closed & (self.order != _NEVER)
        *_, best = _least([*self.priorities, rank], is_open, axis=0)
        return best & ((1 << shift) - 1), best != _NEVER

    def nodes(self, rows: jax.Array) -> Node:
        """The node in `rows[B]` of each tree."""
        _, count, num_actions = self.stored.parent.shape
        expansion = jax.lax.div(rows, jnp.int32(num_actions))
        trees_before = expansion * (count - 1) + jnp.arange(count, dtype=jnp.int32)
        flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 3), self.stored)
        return trees.take(flat, trees_before * num_actions + rows)

    def expand(
        self, number: jax.Array, parents: jax.Array, children: Node, valid: jax.Array
    ) -> "FlatFrontier":
        """Closes the rows `parents[B]` and pushes `children[B, A]` where `valid[B, A]`."""
        first = number * valid.shape[1]
        new_keys = list(children.vertex.key.T)
        valid = (valid & ~trees.same_key(children.vertex.key, self.root_keys[:, None])).T
        popped = jnp.where(number > 0, jax.vmap(trees.take, (1, 0))(self.order, parents), _CLOSED)
        closed = self.closed | ((self.order == popped[None]) & (self.order != _NEVER))

        def first_row(keys: list[jax.Array], order: jax.Array) -> jax.Array:
            same = (old[:, None] == new[None] for old, new in zip(keys, new_keys, strict=True))
            return jnp.where(functools.reduce(jnp.logical_and, same), order[:, None], _NEVER).min(0)

        def write(column: jax.Array, new: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(column, new, first, axis=0)

        own = jnp.where(valid, first + jnp.arange(len(valid), dtype=jnp.int32)[:, None], _NEVER)
        earlier = first_row(self.keys, jnp.where(closed, _CLOSED, self.order))
        inherited = jnp.minimum(earlier, first_row(new_keys, own))
        store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return self._replace(
            stored=jax.tree.map(store, self.stored, children),
            keys=jax.tree.map(write, self.keys, new_keys),
            priorities=jax.tree.map(write, self.priorities, [x.T for x in _priority(children)]),
            order=write(self.order, jnp.where(valid & (earlier != _CLOSED), inherited, _NEVER)),
            closed=closed,
        )


class IndexedFrontier(NamedTuple):
    """Nodes found through a hash index, under a tournament tree: log K work for an expansion."""

    stored: Node  # [B, N], in the order of generation
    lookup: hashing.HashIndex  # [B]
    levels: list[jax.Array]  # int[B, n, 5]: each node's priority and row, then the least of each 16

    @staticmethod
    def start(roots: Node, size: int) -> "IndexedFrontier":
        """Room for `size` nodes in each tree."""

        def plant(root: Node) -> IndexedFrontier:
            empty = hashing.empty(size, root.vertex.key)
            index, _ = hashing.find_or_add(empty, root.vertex.key[None], jnp.ones(1, bool))
            entry = _entry(root, jnp.int32(0), jnp.bool_(True))
            levels: list[jax.Array] = []
            groups = size
            while not levels or groups > 1:
                groups = -(-groups // _FAN_OUT)
                closed = _entry(root, jnp.int32(0), jnp.bool_(False))
                levels.append(trees.repeat(closed, groups * _FAN_OUT).at[0].set(entry))
            return IndexedFrontier(
                trees.put(trees.zeros(root, size), jnp.int32(0), root), index, levels
            )

        return jax.vmap(plant)(roots)

    def best(self) -> tuple[jax.Array, jax.Array]:
        """Each tree's best open row, and whether it has one."""
        best = _least_entry(self.levels[-1])[:, -1].astype(jnp.int32)
        return best, best != _NEVER

    def nodes(self, rows: jax.Array) -> Node:
        """The node in `rows[B]` of each tree."""
        return jax.vmap(trees.take)(self.stored, rows)

    def expand(
        self, number: jax.Array, parents: jax.Array, children: Node, valid: jax.Array
    ) -> "IndexedFrontier":
        """Closes the rows `parents[B]` and pushes `children[B, A]` where `valid[B, A]`."""
        return jax.vmap(IndexedFrontier._expand_one)(self, parents, children, valid)

    def _expand_one(self, parent: jax.Array, children: Node, valid: jax.Array) -> "IndexedFrontier":
        # Siblings may be the same state: the first stands for all, by the cheapest of their edges.
        keys, actions = children.vertex.key, jnp.arange(len(valid), dtype=jnp.int32)
        same = trees.same_key(keys[:, None], keys[None]) & valid[None]
        *_, cheapest = _least([x[None] for x in (*map(_ordered, children.g), actions)], same, 1)
        valid &= trees.first_equal(keys, valid) == actions
        children = trees.take(children, cheapest)

        index, rows = hashing.find_or_add(self.lookup, keys, valid)
        is_open = (trees.take(self.levels[0], rows)[:, -1] != _NEVER) & (rows != parent)
        improved = is_open & wide.less(children.g, trees.take(self.stored.g, rows))
        changed = valid & ((rows >= self.lookup.size) | improved)
        stored = trees.put(self.stored, rows, children, changed)

        # Unchanged children stand in for the parent, whose entry is closed.
        entries = jax.vmap(_entry)(children, rows, changed)
        entries = jnp.append(
            entries, _entry(trees.take(children, 0), parent, jnp.bool_(False))[None], 0
        )
        rows, levels = jnp.append(jnp.where(changed, rows, parent), parent), []
        for level in self.levels:
            levels.append(trees.put(level, rows, entries))
            rows //= _FAN_OUT
            entries = _least_entry(levels[-1].reshape(-1, _FAN_OUT, level.shape[-1])[rows])
        return IndexedFrontier(stored, index, levels)


def _entry(node: Node, row: jax.Array, is_open: jax.Array) -> jax.Array:
    columns = _priority(node)
    greatest = [*(_greatest(column) for column in columns), _NEVER]
    columns.append(row.astype(columns[0].dtype))
    return jnp.where(is_open, jnp.stack(columns), jnp.array(greatest, columns[0].dtype))


def _least_entry(entries: jax.Array) -> jax.Array:
    columns = list(jnp.moveaxis(entries, -1, 0))
    return jnp.stack(_least(columns, jnp.bool_(True), axis=-1), axis=-1)


Frontier = FlatFrontier | IndexedFrontier


def _priority(nodes: Node) -> list[jax.Array]:
    return [_ordered(x) for x in (*wide.add(nodes.g, nodes.vertex.value), *nodes.vertex.value)]


def _ordered(number: jax.Array) -> jax.Array:
    """Integers that sort as the floats do, and whose minimum is cheaper to take."""
    bits = jax.lax.bitcast_convert_type(number, jnp.dtype(f"int{8 * number.dtype.itemsize}"))
    return jnp.where(bits < 0, -(bits & _greatest(bits)), bits)


def _greatest(column: jax.Array) -> int:
    return jnp.iinfo(column.dtype).max


def _least(
    columns: Sequence[jax.Array], among: jax.Array, axis: int | tuple[int, ...]
) -> list[jax.Array]:
    """The lexicographic minimum of integer columns; the greatest integers if there is none."""
    least = []
    for column in columns:
        smallest = jnp.where(among, column, _greatest(column)).min(axis, keepdims=True)
        among &= column == smallest
        least.append(smallest.squeeze(axis))
    return least
