"""The open lists of B searches, stored in whichever of two ways suits their size.

Both pop by lower f, then lower V, then the node generated first, and give identical searches.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import hashing, trees, wide
from cmax_jax._arrays.types import State
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.model import CheckedModel

FLAT_LIMIT = 512
"""Up to this many nodes, scanning all of them is faster than keeping an index."""
_FAN_OUT = 16
_NEVER = 2**31 - 1
_CLOSED = -1
_PLACE = -1 << 20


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
        return FlatFrontier.start(roots, size)
    return IndexedFrontier.start(roots, min(size, model.num_states or size) + 1)


class FlatFrontier(NamedTuple):
    """A row for each expansion and action, scanned in full. The trees lie along the second axis,
    which makes a scan vector arithmetic.

    Nothing is overwritten. A state reached again gets a second row, which inherits the first one's
    place in the tie order; the cheaper row is popped and closes both. That is decrease-key.
    """

    states: State  # [K * A, B]
    g: Wide
    keys: list[jax.Array]  # W of uint32
    priorities: list[jax.Array]  # 4 of int
    ranks: jax.Array  # int32: from `_pack`, or _CLOSED, or _NEVER if unused
    root_keys: list[jax.Array]  # W of uint32[B]

    @staticmethod
    def start(roots: Node, size: int) -> "FlatFrontier":
        """Room for `size` children in each tree."""
        keys = _words(roots)
        columns = trees.zeros((roots.vertex.state, roots.g, keys, _priority(roots)), size)
        return FlatFrontier(*columns, jnp.full((size, len(keys[0])), _NEVER, jnp.int32), keys)

    def advance(
        self, number: jax.Array, children: Node, valid: jax.Array
    ) -> tuple["FlatFrontier", Node, jax.Array]:
        """Pushes `children[A, B]` where `valid`, and pops each tree's best node if it has one."""
        return self._push(number * len(valid), children, valid)._pop(len(valid))

    def _push(self, first: jax.Array, children: Node, valid: jax.Array) -> "FlatFrontier":
        def write(columns: Any, new: Any) -> Any:
            update = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            return jax.tree.map(lambda column, rows: update(column, rows, first), columns, new)

        new_keys = _words(children)
        rows = first + jnp.arange(len(valid), dtype=jnp.int32)[:, None]
        valid &= ~_all_equal(new_keys, [key[None] for key in self.root_keys])
        own = jnp.where(valid, _pack(rows, children), _NEVER)
        keys, ranks = write((self.keys, self.ranks), (new_keys, trees.computed_once(own)))
        same = _all_equal([key[:, None] for key in keys], [key[None] for key in new_keys])
        earliest = trees.computed_once(jnp.where(same, ranks[:, None], _NEVER).min(0))
        inherited = (earliest & _PLACE) | (own & ~_PLACE)
        return self._replace(
            states=write(self.states, children.vertex.state),
            g=write(self.g, children.g),
            keys=keys,
            priorities=write(self.priorities, _priority(children)),
            ranks=write(ranks, jnp.where(valid & (earliest != _CLOSED), inherited, _NEVER)),
        )

    def _pop(self, num_actions: int) -> tuple["FlatFrontier", Node, jax.Array]:
        among, least = self.ranks.astype(jnp.uint32) < _NEVER, []
        for column in (*self.priorities, self.ranks):
            # Apart, both the masking and the minimum are vectorised; fused, neither is.
            column = trees.computed_once(jnp.where(among, column, _greatest(column)))
            least.append(trees.computed_once(column.min(0)))
            among = column == least[-1][None]
        f, _, value_high, value_low, rank = least
        rows, first_action, terminal = _unpack(rank)
        cells = rows * len(rows) + jnp.arange(len(rows), dtype=jnp.int32)
        columns = trees.merge_leading((self.states, self.g, self.keys))
        state, g, keys = trees.take(columns, cells)
        value = Wide(_unordered(value_high), _unordered(value_low))
        vertex = Vertex(state, jnp.stack(keys, axis=-1), value, terminal)
        node = Node(vertex, g, *jnp.divmod(rows, num_actions), first_action)
        ranks = jnp.where((self.ranks ^ rank[None]) & _PLACE == 0, _CLOSED, self.ranks)
        return self._replace(ranks=ranks), node, f != _greatest(f)


def _pack(rows: jax.Array, nodes: Node) -> jax.Array:
    """One integer that sorts by the place in the tie order, at first the row, and then the row.

    The lowest bits carry two small fields, which then need no column of their own.
    """
    small = (nodes.first_action << 1) | nodes.vertex.terminal.astype(jnp.int32)
    return (rows << 20) | (rows << 10) | small


def _unpack(rank: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    return (rank >> 10) & 1023, (rank & 1023) >> 1, rank & 1 == 1


def _words(nodes: Node) -> list[jax.Array]:
    return list(jnp.moveaxis(nodes.vertex.key, -1, 0))


def _all_equal(a: list[jax.Array], b: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.logical_and, map(jnp.equal, a, b))


class IndexedFrontier(NamedTuple):
    """Nodes found through a hash index, under a tournament tree: log K work for an expansion."""

    stored: Node  # [B, N], in the order of generation
    lookup: hashing.HashIndex  # [B]
    levels: list[jax.Array]  # int[B, n, 5]: each node's priority and row, then the least of each 16
    popped: jax.Array  # int32[B]: the row to close with the next push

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
            stored = trees.put(trees.zeros(root, size), jnp.int32(0), root)
            return IndexedFrontier(stored, index, levels, jnp.int32(0))

        return jax.vmap(plant)(roots)

    def advance(
        self, number: jax.Array, children: Node, valid: jax.Array
    ) -> tuple["IndexedFrontier", Node, jax.Array]:
        """Pushes `children[A, B]` where `valid`, and pops each tree's best node if it has one."""
        frontier = jax.vmap(IndexedFrontier._push, (0, 1, 1))(self, children, valid)
        rows = _least_entry(frontier.levels[-1])[:, -1].astype(jnp.int32)
        frontier = frontier._replace(popped=jnp.where(rows != _NEVER, rows, 0))
        return frontier, jax.vmap(trees.take)(frontier.stored, frontier.popped), rows != _NEVER

    def _push(self, children: Node, valid: jax.Array) -> "IndexedFrontier":
        parent = self.popped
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
        return IndexedFrontier(stored, index, levels, parent)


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


def _unordered(bits: jax.Array) -> jax.Array:
    """The inverse of `_ordered`."""
    bits = jnp.where(bits < 0, -bits | ~_greatest(bits), bits)
    return jax.lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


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
