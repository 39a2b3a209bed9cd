"""The open lists of B searches, stored in whichever of two ways suits their size.

Both pop by lower f, then lower V, then the node generated first, and give identical searches. The
trees lie along the last axis in here, so that the work on all of them is vector arithmetic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.flat_list import FlatList
from cmax_jax._search.indexed_list import IndexedList
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.nodes import Node, Vertex

FLAT_LIMIT = 512
"""Up to this many nodes, scanning all of them is faster than keeping an index."""


class OpenList(NamedTuple):
    """The nodes that were generated, and have yet to be expanded."""

    nodes: FlatList | IndexedList

    @staticmethod
    def after_popping(roots: Node, model: CheckedModel, expansions: int) -> "OpenList":
        """Lists that held only `roots[B]`, with room for all that K expansions can generate."""
        size = expansions * model.num_actions
        if size <= FLAT_LIMIT:
            return OpenList(FlatList.start(roots, size))
        return OpenList(IndexedList.start(roots, min(size, model.num_states or size) + 1))

    def relax(
        self, number: jax.Array, parents: Node, successors: Vertex, costs: Wide
    ) -> tuple["OpenList", jax.Array]:
        """Skips each of `successors[B, A]` that is closed, lowers the g of one that is open, and
        adds one that is new. Also says for which trees something was not finite."""
        children, valid, broken = _children(number, parents, successors, costs)
        return OpenList(self.nodes.push(number, children, valid)), broken

    def pop(self, model: CheckedModel) -> tuple["OpenList", Node, jax.Array]:
        """Removes each tree's best node, and says whether it had one."""
        nodes, best, found = self.nodes.pop(model.num_actions)
        return OpenList(nodes), best, found


def _children(
    number: jax.Array, parents: Node, successors: Vertex, costs: Wide
) -> tuple[Node, jax.Array, jax.Array]:
    """The children `[A, B]` of `parents[B]`, which to push, and where any was not finite."""
    successors, costs = trees.transposed((successors, costs))
    successors, high = trees.computed_once((successors, costs.high))
    costs = costs._replace(high=high)
    available = costs.high != jnp.inf
    dead_end = successors.value.high == jnp.inf
    sound = jnp.isfinite(costs.high) & jax.vmap(jax.vmap(trees.is_finite))(successors.state)
    sound &= jnp.isfinite(successors.value.high) | dead_end
    actions = jax.lax.broadcasted_iota(jnp.int32, sound.shape, 0)
    children = Node(
        vertex=successors,
        g=trees.computed_once(wide.add(trees.repeat(parents.g, len(actions)), costs)),
        parent=jnp.full_like(actions, number),
        action=actions,
        first_action=jnp.where(number == 0, actions, parents.first_action[None]),
    )
    return children, available & sound & ~dead_end, (available & ~sound).any(axis=0)
