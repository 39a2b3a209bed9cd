"""Short open lists for whole-number costs, whose priorities fit two integers instead of five.

It pops what `FlatList` would, as long as every number fits. `fits` says whether they do.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.types import State
from cmax_jax._search.nodes import Node, Vertex

MOST_G = 2**16 - 2
MOST_ROWS, MOST_ACTIONS = 32, 16
_MOST_F = 2**23
MOST_STATES = 2**26
_NEVER = 2**31 - 1


class WholeList(NamedTuple):
    """A row for each expansion and action, as in `FlatList`. At equal f, lower V is higher g.

    From the top, an order has 16 bits for g reversed, 5 for the place in the tie order, 5 for the
    row, 4 for the first action, and 1 for whether the node is a goal.
    """

    states: State  # [K * A, B]
    tags: jax.Array  # uint32: the state's number, and then 5 bits for the row; all ones if unused
    f: jax.Array  # int32, or _NEVER unless open
    orders: jax.Array  # int32
    closed: jax.Array  # uint32[K, B]: the numbers of the expanded states
    popped: jax.Array  # uint32[B]: that of the one to expand next

    @staticmethod
    def start(roots: Node, expansions: int, num_actions: int) -> "WholeList":
        """Room for all the children in each tree."""
        size, keys = expansions * num_actions, roots.vertex.key[..., 0]
        states, tags, orders = trees.zeros((roots.vertex.state, keys, roots.parent), size)
        return WholeList(
            states, ~tags, orders + _NEVER, orders, trees.repeat(keys, expansions), keys
        )

    @staticmethod
    def fits(g: jax.Array, cost: wide.Wide, reached: Vertex) -> jax.Array:
        """Whether a child of this g, by this edge, is held exactly."""
        value = reached.value
        rest = sum(abs(abs(x.high) - jnp.floor(x.high)) + abs(x.low) for x in (cost, value))
        small = (g <= MOST_G) & (value.high <= _MOST_F) & (reached.key[..., 0] < MOST_STATES)
        return small & (rest == 0)

    def push(self, number: jax.Array, children: Node, valid: jax.Array) -> "WholeList":
        """Adds `children[A, B]` where `valid`."""
        first = number * len(valid)

        def write(columns: Any, new: Any) -> Any:
            update = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            return jax.tree.map(lambda column, rows: update(column, rows, first), columns, new)

        keys, g = children.vertex.key[..., 0], children.g.high.astype(jnp.int32)
        rows = first + jnp.arange(len(valid), dtype=jnp.int32)[:, None]
        closed = jax.lax.dynamic_update_index_in_dim(self.closed, self.popped, number, axis=0)
        own = jnp.where(valid, keys << 5 | rows.astype(jnp.uint32), ~jnp.uint32(0))
        tags = write(self.tags, trees.computed_once(own))
        # XOR clears what is the same, so minima find a closed twin, and the earliest twin's row.
        is_new = trees.computed_once((closed[:, None] ^ keys[None]).min(0)) != 0
        places = trees.computed_once((tags[:, None] ^ keys[None] << 5).min(0)).astype(jnp.int32)
        small = (children.first_action << 1) | children.vertex.terminal.astype(jnp.int32)
        f = g + children.vertex.value.high.astype(jnp.int32)
        return self._replace(
            states=write(self.states, children.vertex.state),
            tags=tags,
            f=write(self.f, jnp.where(valid & is_new, f, _NEVER)),
            orders=write(self.orders, (MOST_G - g) << 15 | places << 10 | rows << 5 | small),
            closed=closed,
        )

    def pop(self, num_actions: int) -> tuple["WholeList", Node, jax.Array]:
        """Removes each tree's best node, and says whether it had one."""
        f = trees.computed_once(self.f.min(0))
        tied = trees.computed_once(jnp.where(self.f == f[None], self.orders, _NEVER))
        order = trees.computed_once(tied.min(0))
        rows, g = (order >> 5) & 31, MOST_G - (order >> 15)
        cells = trees.computed_once(rows * len(rows) + jnp.arange(len(rows), dtype=jnp.int32))
        state, tag = trees.take(trees.merge_leading((self.states, self.tags)), cells)
        key = trees.computed_once(tag >> 5)
        vertex = Vertex(state, key[:, None], wide.widen(f - g), order & 1 == 1)
        node = Node(vertex, wide.widen(g), *jnp.divmod(rows, num_actions), (order >> 1) & 15)
        remaining = jnp.where(self.tags >> 5 == key[None], _NEVER, self.f)
        return self._replace(f=remaining, popped=key), node, f != _NEVER
