"""The closed lists of B searches, with the trees along the second axis as in the open lists."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.lanes import while_any
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.nodes import Node


class ClosedList(NamedTuple):
    """The nodes that were expanded, in order."""

    nodes: Node  # [K, B]
    sizes: jax.Array  # int32[B]

    @staticmethod
    def empty(like: Node, expansions: int) -> "ClosedList":
        """Room for K nodes in each tree."""
        return ClosedList(trees.zeros(like, expansions), jnp.zeros_like(like.parent))

    def add(self, number: jax.Array, nodes: Node, mask: jax.Array) -> "ClosedList":
        """Appends `nodes[B]`, of expansion `number`, where `mask[B]`."""
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return ClosedList(
            jax.tree.map(write, self.nodes, nodes), self.sizes + mask.astype(jnp.int32)
        )

    def by_tree(self, wanted: jax.Array) -> tuple[Node, jax.Array]:
        """The nodes `[B, K]`, and which are in use in the trees that are `wanted[B]`."""
        rows = jnp.arange(len(self.nodes.parent), dtype=jnp.int32)
        return trees.transposed(self.nodes), rows[None] < jnp.where(wanted, self.sizes, 0)[:, None]

    def less_g(self, values: Wide) -> Wide:
        """`values[B]` less the g of each node, as `[B, K]`."""
        repeated = trees.repeat(trees.computed_once(values), len(self.nodes.parent))
        return trees.transposed(trees.computed_once(wide.subtract(repeated, self.nodes.g)))


def backtrack(closed: Node, best: Node, length: int) -> tuple[Node, jax.Array]:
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
    _, count, ancestors = while_any(lambda loop: loop[0] > 0, climb, start)
    height = count - 1 - jnp.arange(length, dtype=jnp.int32)
    inner = trees.take(closed, trees.take(ancestors, jnp.maximum(height, 0)))
    return trees.select(height >= 0, inner, trees.repeat(best, length)), count + 1
