"""The open lists of B searches, stored in whichever way suits their size and width.

All pop by lower f, then lower V, then the node generated first. The trees lie along the last axis
in here, so that the work on all of them is vector arithmetic.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.budget import Budget
from cmax_jax._search.flat_list import FlatList
from cmax_jax._search.indexed_list import IndexedList
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.nodes import Node, Vertex
from cmax_jax._search.whole_list import WholeList
from cmax_jax._search.wide_list import WideList

FLAT_LIMIT = 512
"""Up to this many nodes, scanning all of them is faster than keeping an index."""


class OpenList(NamedTuple):
    """The nodes that were generated, and have yet to be expanded."""

    nodes: FlatList | IndexedList | WholeList | WideList

    @staticmethod
    def after_popping(roots: Node, model: CheckedModel, budget: Budget) -> "OpenList":
        """Lists that held only `roots[B]`, with room for all that the budget can generate."""
        size = budget.rounds * model.num_actions
        if budget.width > 1:
            start = jax.vmap(
                lambda root: WideList.start(root, size, budget.width, model.num_states)
            )
            return OpenList(start(roots))
        if budget.whole:
            return OpenList(WholeList.start(roots, budget.rounds, model.num_actions))
        if size <= FLAT_LIMIT:
            return OpenList(FlatList.start(roots, size))
        return OpenList(IndexedList.start(roots, min(size, model.num_states or size) + 1))

    def popped(self, best: Node, growing: jax.Array) -> tuple[Node, jax.Array]:
        """What the last pop took, `[B * W]`, and which of it to expand. At width 1, `best[B]`."""
        if not isinstance(self.nodes, WideList):
            return best, growing
        return trees.merge_leading((self.nodes.popped, self.nodes.is_popped & growing[:, None]))

    def relax(
        self, model: CheckedModel, i: jax.Array, parents: Node, successors: Vertex, costs: Wide
    ) -> tuple["OpenList", jax.Array]:
        """Skips each of `successors[B * W, A]` that is closed, lowers the g of one that is open,
        and adds one that is new. Also says for which trees something was not finite."""
        children, valid, broken = _children(
            i, parents, successors, costs, isinstance(self.nodes, WholeList)
        )
        if not isinstance(self.nodes, WideList):
            return OpenList(self.nodes.push(i, children, valid)), broken
        wanted = self.nodes.is_popped
        children, valid = jax.tree.map(
            lambda x: x.reshape(len(x), *wanted.shape, *x.shape[2:]), (children, valid)
        )
        queues = jax.lax.broadcasted_iota(jnp.int32, valid.shape, 2)
        children = children._replace(parent=i * wanted.shape[1] + queues)
        push = functools.partial(WideList.push, num_states=model.num_states)
        nodes = jax.vmap(push, (0, None, 1, 1))(self.nodes, i, children, valid & wanted[None])
        return OpenList(nodes), (broken.reshape(wanted.shape) & wanted).any(axis=1)

    def pop(self, model: CheckedModel) -> tuple["OpenList", Node, jax.Array]:
        """Removes each tree's best node, or W good ones. Says whether the tree had any."""
        if isinstance(self.nodes, WideList):
            lists, best, found = jax.vmap(WideList.pop)(self.nodes)
            return OpenList(lists), best, found
        nodes, best, found = self.nodes.pop(model.num_actions)
        return OpenList(nodes), best, found


def _children(
    number: jax.Array, parents: Node, successors: Vertex, costs: Wide, whole: bool
) -> tuple[Node, jax.Array, jax.Array]:
    """The children `[A, B]` of `parents[B]`, which to push, and where any cannot be held."""
    successors, costs = trees.transposed((successors, costs))
    successors, high = trees.computed_once((successors, costs.high))
    costs = costs._replace(high=high)
    available = costs.high != jnp.inf
    dead_end = successors.value.high == jnp.inf
    sound = jax.vmap(jax.vmap(trees.is_finite))(successors.state)
    actions = jax.lax.broadcasted_iota(jnp.int32, sound.shape, 0)
    if whole:
        g = wide.widen(parents.g.high[None] + costs.high)
        sound &= WholeList.fits(g.high, costs, successors) | (dead_end & jnp.isfinite(costs.high))
    else:
        sound &= jnp.isfinite(costs.high) & (jnp.isfinite(successors.value.high) | dead_end)
        g = trees.computed_once(wide.add(trees.repeat(parents.g, len(actions)), costs))
    children = Node(
        vertex=successors,
        g=g,
        parent=jnp.full_like(actions, number),
        action=actions,
        first_action=jnp.where(number == 0, actions, parents.first_action[None]),
    )
    # One word for both, since XLA is slow at storing and combining flags.
    verdicts = jnp.where(available, jnp.where(sound, 1 - dead_end.astype(jnp.int32), 2), 0)
    verdicts = trees.computed_once(verdicts)
    return children, verdicts == 1, verdicts.max(axis=0) == 2
