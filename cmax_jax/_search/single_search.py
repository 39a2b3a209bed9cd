"""Algorithm 1 alone, with no agent and no memory."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.boundary import sealed
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.algorithm1_search import grow
from cmax_jax._search.budget import Budget
from cmax_jax._search.model import CheckedModel, Model
from cmax_jax._search.nodes import Vertex, describe
from cmax_jax._search.task_checks import check_task


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SearchResult:
    """What one search of K expansions found.

    Attributes:
        action: The first action towards the best leaf, or -1 unless `status` is `RUNNING`.
        status: `RUNNING`, `GOAL` (the root is a goal), `NO_PATH` or `NON_FINITE`.
        value: g + V of the best leaf.
        best: The state of the best leaf.
        closed: `[K, ...]` the expanded states, in order. K is capped at the model's `num_states`.
            A wide search has a row for each place in each round, and may hold a state twice.
        is_closed: `bool[K]`, which rows of `closed` are in use.
        closed_values: `float[K]`, their updated cost-to-go.
    """

    action: jax.Array
    status: jax.Array
    value: jax.Array
    best: State
    closed: State
    is_closed: jax.Array
    closed_values: jax.Array


def search(
    model: Model,
    state: State,
    goal: PyTree,
    params: PyTree = None,
    *,
    expansions: int,
    width: int = 1,
    value: Callable[[PyTree, State], ArrayLike] | None = None,
) -> SearchResult:
    """Runs Algorithm 1 once and stores nothing. Call it under your own `jit` or `vmap`.

    Ties go to the lower f, then the lower V, then the node generated first.

    Args:
        model: The problem.
        state: The root.
        goal: Passed to `model.is_goal` and to the value function.
        params: Passed to `model.step` and `model.cost`.
        expansions: K, the most states to expand.
        width: How many of them in one round, as for `cmax`.
        value: `(goal, state) -> float`, the cost-to-go. The model's heuristic if omitted.
    """
    checked = CheckedModel(model if value is None else dataclasses.replace(model, heuristic=value))
    budget = Budget.checked(checked, expansions, width)
    state = trees.as_arrays("state", state)
    goal, params = trees.as_arrays("goal", goal), trees.as_arrays("params", params)
    return sealed(functools.partial(_search, checked, budget), goal, params, state)


def _search(
    checked: CheckedModel, budget: Budget, goal: PyTree, params: PyTree, state: State
) -> SearchResult:
    check_task(checked, state, goal, params, "state")

    def vertex(state: State) -> Vertex:
        return describe(checked, goal, state, wide.widen(checked.heuristic(goal, state)))

    def edges(state: State) -> tuple[Vertex, Wide]:
        fixed = checked.each_action(checked.step, params, state)
        successors, costs = checked.with_proposed(fixed, params, goal, state, None)
        return jax.vmap(vertex)(successors), wide.widen(costs)

    def expand(carry: None, _: jax.Array, parents: Vertex, __: jax.Array) -> tuple[None, Any]:
        return carry, jax.vmap(edges)(parents.state)

    roots = trees.repeat(vertex(state), 1)
    found = trees.take(grow(checked, expand, None, roots, jnp.ones(1, bool), budget)[1], 0)
    return SearchResult(
        action=found.action,
        status=found.status,
        value=found.value.high,
        best=found.best.vertex.state,
        closed=found.closed.vertex.state,
        is_closed=found.is_closed,
        closed_values=jnp.where(found.is_closed, found.targets.high, 0),
    )
