"""Long open lists: a hash index under a tournament tree."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import hashing, trees, wide
from cmax_jax._arrays.wide import greatest, ordered
from cmax_jax._search.nodes import Node, least, priority

_FAN_OUT = 16
_NEVER = 2**31 - 1


class IndexedList(NamedTuple):
    """Nodes found through a hash index, under a tournament tree: log K work for an expansion."""

    stored: Node  # [B, N], in the order of generation
    lookup: hashing.HashIndex  # [B]
    levels: list[jax.Array]  # int[B, n, 5]: each node's priority and row, then the least of each 16
    popped: jax.Array  # int32[B]: the row to close with the next push

    @staticmethod
    def start(roots: Node, size: int) -> "IndexedList":
        """Room for `size` nodes in each tree."""

        def plant(root: Node) -> IndexedList:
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
            return IndexedList(stored, index, levels, jnp.int32(0))

        return jax.vmap(plant)(roots)

    def push(self, number: jax.Array, children: Node, valid: jax.Array) -> "IndexedList":
        """Adds `children[A, B]` where `valid`."""
        return jax.vmap(IndexedList._push, (0, 1, 1))(self, children, valid)

    def pop(self, num_actions: int) -> tuple["IndexedList", Node, jax.Array]:
        """Removes each tree's best node, and says whether it had one."""
        rows = _least_entry(self.levels[-1])[:, -1].astype(jnp.int32)
        popped = jnp.where(rows != _NEVER, rows, 0)
        best = jax.vmap(trees.take)(self.stored, popped)
        return self._replace(popped=popped), best, rows != _NEVER

    def _push(self, children: Node, valid: jax.Array) -> "IndexedList":
        parent = self.popped
        # Siblings may be the same state: the first stands for all, by the cheapest of their edges.
        keys, actions = children.vertex.key, jnp.arange(len(valid), dtype=jnp.int32)
        same = trees.same_key(keys[:, None], keys[None]) & valid[None]
        *_, cheapest = least([x[None] for x in (*map(ordered, children.g), actions)], same, 1)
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
        return IndexedList(stored, index, levels, parent)


def _entry(node: Node, row: jax.Array, is_open: jax.Array) -> jax.Array:
    columns = priority(node)
    closed = [*(greatest(column) for column in columns), _NEVER]
    columns.append(row.astype(columns[0].dtype))
    return jnp.where(is_open, jnp.stack(columns), jnp.array(closed, columns[0].dtype))


def _least_entry(entries: jax.Array) -> jax.Array:
    columns = list(jnp.moveaxis(entries, -1, 0))
    return jnp.stack(least(columns, jnp.bool_(True), axis=-1), axis=-1)
