"""Algorithm 1: the limited-expansion search (RTAA*), as a fixed-size array program.

B trees grow side by side, and each line below acts on all of them. Line numbers are the paper's.
At a width above 1, line 6 pops several nodes, and they are expanded together.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.lanes import fold_lanes, while_any
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.budget import Budget
from cmax_jax._search.closed_list import ClosedList
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.nodes import NO_ACTION, Node, Vertex, root_nodes
from cmax_jax._search.open_list import OpenList
from cmax_jax._search.shortcut import trying_whole_numbers
from cmax_jax._search.status import Status, first_status

Carry = TypeVar("Carry")


class Lookahead(NamedTuple):
    """The result of one search; `grow` returns B of them along a leading axis."""

    status: jax.Array
    action: jax.Array
    value: Wide  # g + V of the best leaf
    best: Node
    closed: Node  # [K], in the order of expansion
    is_closed: jax.Array  # bool[K]
    targets: Wide  # [K]: the updated cost-to-go of each closed state


class _Search(NamedTuple):
    i: jax.Array
    open: OpenList
    closed: ClosedList
    best: Node  # s_i, and in the end s_best
    growing: jax.Array
    status: jax.Array


def _search(
    model: CheckedModel,
    budget: Budget,
    expand: Callable[..., Any],
    carry: Carry,
    roots: Vertex,
    active: jax.Array,
) -> tuple[Carry, Lookahead]:
    # Lines 2 to 4, and the first pop, which can only give the root.
    root = root_nodes(roots)
    broken = jnp.isnan(roots.value.high) | ~jax.vmap(trees.is_finite)(roots.state)
    search = _Search(
        i=jnp.int32(0),
        open=OpenList.after_popping(root, model, budget),
        closed=ClosedList.empty(root, budget),
        best=root,
        growing=active & ~broken & ~roots.terminal,
        status=first_status((broken, Status.NON_FINITE), (roots.terminal, Status.GOAL)),
    )

    def iteration(loop: tuple[Carry, _Search]) -> tuple[Carry, _Search]:
        carry, (i, open_list, closed, best, growing, status) = loop
        popped, wanted = open_list.popped(best, growing)
        # Lines 8 and 9: the successors under every action.
        carry, (successors, costs) = expand(carry, i, popped.vertex, wanted)
        # Lines 10 to 16: skip the closed, lower the g of the open, add the new.
        open_list, broken = open_list.relax(model, i, popped, successors, costs)
        # Line 17.
        closed = closed.add(i, popped, wanted)
        # Line 6 of the next iteration, or line 18 after the last.
        open_list, following, found = open_list.pop(model)
        best = trees.select(growing & found, following, best)
        trouble = first_status((broken, Status.NON_FINITE), (~found, Status.NO_PATH))
        status = jnp.where(growing, trouble, status)
        # Line 7: a goal ends the search.
        growing &= (trouble == Status.RUNNING) & ~best.vertex.terminal
        return carry, _Search(i + 1, open_list, closed, best, growing, status)

    def unfinished(loop: tuple[Carry, _Search]) -> jax.Array:
        return (loop[1].i < budget.rounds) & loop[1].growing

    # Line 5.
    carry, search = while_any(unfinished, iteration, (carry, search), budget.rounds)
    best, status = search.best, search.status
    succeeded = status == Status.RUNNING
    # Lines 19 and 20: V(s') = g(s_best) + V(s_best) - g(s') for every closed s'.
    value = wide.add_to_any(best.vertex.value, best.g)
    value = trees.select(status == Status.NO_PATH, wide.widen(jnp.inf), value)
    targets = search.closed.less_g(value, only_raise=budget.width > 1)
    # Line 21. Each node knows the first action of its path, so there is nothing to backtrack.
    action = jnp.where(succeeded, best.first_action, NO_ACTION)
    return carry, Lookahead(status, action, value, best, *search.closed.by_tree(succeeded), targets)


def grow(
    model: CheckedModel,
    expand: Callable[[Carry, jax.Array, Vertex, jax.Array], tuple[Carry, tuple[Vertex, Wide]]],
    carry: Carry,
    roots: Vertex,
    active: jax.Array,
    budget: Budget,
) -> tuple[Carry, Lookahead]:
    """Searches from `roots[B]` where `active[B]`. Under `vmap`, the lanes' trees grow together.

    `expand(carry, i, parents[B * W], wanted[B * W])` returns the carry, and their A successors each
    with the costs of the edges. What it returns for unwanted parents is ignored. It sees all the
    parents in one call, so that a cache can skip work across them.
    """
    search = functools.partial(trying_whole_numbers, _search, model, budget)
    return fold_lanes(search, expand, carry, roots, active, width=budget.width)
