"""Searching in whole numbers first, and again in full if any number did not fit."""

from collections.abc import Callable
from typing import Any

import jax

from cmax_jax._arrays.lanes import any_lane
from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._search import whole_list
from cmax_jax._search.budget import Budget
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.nodes import Vertex
from cmax_jax._search.status import Status

MANY_TREES = 48
"""With fewer, the time saved is not worth compiling a second search."""


def trying_whole_numbers(
    search: Callable[..., Any],
    model: CheckedModel,
    budget: Budget,
    expand: Callable[..., Any],
    carry: Any,
    roots: Vertex,
    active: jax.Array,
) -> Any:
    """What `search` returns. An accelerator would have to wait to learn whether they fitted."""

    def attempt(whole: bool) -> Any:
        return search(model, budget._replace(whole=whole), expand, carry, roots, active)

    small = budget.expansions * model.num_actions <= whole_list.MOST_ROWS
    small &= (
        model.num_actions <= whole_list.MOST_ACTIONS
        and 0 < (model.num_states or 0) <= whole_list.MOST_STATES
    )
    many = len(active) >= MANY_TREES and not on_accelerator()
    if not (budget.whole and budget.width == 1 and small and many):
        return attempt(False)
    quick = attempt(True)
    misfit = active & (quick[1].status == Status.NON_FINITE)
    return jax.lax.cond(any_lane(misfit), lambda: attempt(False), lambda: quick)
