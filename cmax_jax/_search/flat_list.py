"""Short open lists: flat arrays, scanned in full."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees
from cmax_jax._arrays.types import State
from cmax_jax._arrays.wide import Wide, greatest, unordered
from cmax_jax._search.nodes import Node, Vertex, priority

_NEVER = 2**31 - 1
_CLOSED = -1
_PLACE = -1 << 20


class FlatList(NamedTuple):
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
    def start(roots: Node, size: int) -> "FlatList":
        """Room for `size` children in each tree."""
        keys = _words(roots)
        columns = trees.zeros((roots.vertex.state, roots.g, keys, priority(roots)), size)
        return FlatList(*columns, jnp.full((size, len(keys[0])), _NEVER, jnp.int32), keys)

    def push(self, number: jax.Array, children: Node, valid: jax.Array) -> "FlatList":
        """Adds `children[A, B]` where `valid`."""
        first = number * len(valid)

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
            priorities=write(self.priorities, priority(children)),
            ranks=write(ranks, jnp.where(valid & (earliest != _CLOSED), inherited, _NEVER)),
        )

    def pop(self, num_actions: int) -> tuple["FlatList", Node, jax.Array]:
        """Removes each tree's best node, and says whether it had one."""
        among, least = self.ranks.astype(jnp.uint32) < _NEVER, []
        for column in (*self.priorities, self.ranks):
            # Apart, both the masking and the minimum are vectorised; fused, neither is.
            column = trees.computed_once(jnp.where(among, column, greatest(column)))
            least.append(trees.computed_once(column.min(0)))
            among = column == least[-1][None]
        f, _, value_high, value_low, rank = least
        rows, first_action, terminal = _unpack(rank)
        cells = rows * len(rows) + jnp.arange(len(rows), dtype=jnp.int32)
        columns = trees.merge_leading((self.states, self.g, self.keys))
        state, g, keys = trees.take(columns, cells)
        value = Wide(unordered(value_high), unordered(value_low))
        vertex = Vertex(state, jnp.stack(keys, axis=-1), value, terminal)
        node = Node(vertex, g, *jnp.divmod(rows, num_actions), first_action)
        ranks = jnp.where((self.ranks ^ rank[None]) & _PLACE == 0, _CLOSED, self.ranks)
        return self._replace(ranks=ranks), node, f != greatest(f)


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
