"""The closed lists of B searches, with the trees along the second axis as in the open lists."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.lanes import while_any
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.budget import Budget
from cmax_jax._search.nodes import Node


class ClosedList(NamedTuple):
    """The nodes that were expanded, in order."""

    nodes: Node  # [K, B]
    used: jax.Array  # bool[K, B]

    @staticmethod
    def empty(like: Node, budget: Budget) -> "ClosedList":
        """Room for whole rounds in each tree."""
        return ClosedList(*trees.zeros((like, like.vertex.terminal), budget.rounds * budget.width))

    def add(self, number: jax.Array, nodes: Node, mask: jax.Array) -> "ClosedList":
        """Appends `nodes[B * W]`, of round `number`, where `mask[B * W]`."""
        count = self.used.shape[1]

        def write(column: jax.Array, new: jax.Array) -> jax.Array:
            rows = new.reshape(count, len(new) // count, *new.shape[1:]).swapaxes(0, 1)
            return jax.lax.dynamic_update_slice_in_dim(column, rows, number * len(rows), axis=0)

        return jax.tree.map(write, self, ClosedList(nodes, mask))

    def by_tree(self, wanted: jax.Array) -> tuple[Node, jax.Array]:
        """The nodes `[B, K]`, and which are in use in the trees that are `wanted[B]`."""
        return trees.transposed((self.nodes, self.used & wanted[None]))

    def less_g(self, values: Wide, only_raise: bool) -> Wide:
        """`values[B]` less the g of each node, as `[B, K]`.

        A wide search also expands nodes that are worse than its result. They keep their V.
        """
        repeated = trees.repeat(trees.computed_once(values), len(self.used))
        updated, old = wide.subtract(repeated, self.nodes.g), self.nodes.vertex.value
        if only_raise:
            updated = trees.select(wide.less(updated, old) & jnp.isfinite(old.high), old, updated)
        return trees.transposed(trees.computed_once(updated))


def backtrack(closed: Node, best: Node, length: int, budget: Budget) -> tuple[Node, jax.Array]:
    """One tree's path to `best`: its first `length` nodes after the root, and its number of moves.

    A shorter path is padded with the leaf.
    """

    def climb(
        loop: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        row, count, ancestors = loop
        ancestors = trees.put(ancestors, count, row, row > 0)
        return (
            jnp.where(row > 0, closed.parent[row], row),
            count + (row > 0).astype(jnp.int32),
            ancestors,
        )

    start = (best.parent, jnp.int32(0), jnp.zeros_like(closed.parent))
    _, count, ancestors = while_any(lambda loop: loop[0] > 0, climb, start, budget.rounds)
    height = count - 1 - jnp.arange(length, dtype=jnp.int32)
    inner = trees.take(closed, trees.take(ancestors, jnp.maximum(height, 0)))
    return trees.select(height >= 0, inner, trees.repeat(best, length)), count + 1
