"""Algorithm 1: the limited-expansion search (RTAA*), as a fixed-size array program.

B trees grow side by side. A round pops a node of each tree, expands all B in one call, so that a
cache can skip work across them, and pushes the children back into their trees.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.lanes import fold_lanes, while_any
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.frontier import Frontier, Node, Vertex, start_frontier
from cmax_jax._search.model import CheckedModel, Model
from cmax_jax._search.status import Status, first_status

Carry = TypeVar("Carry")
MAX_NODES = 2**25
NO_ACTION = -1


class Lookahead(NamedTuple):
    """The result of one search; `grow` returns B of them along a leading axis."""

    status: jax.Array
    action: jax.Array
    value: Wide  # g + V of the best leaf
    best: Node
    closed: Node  # [K], in the order of expansion
    is_closed: jax.Array  # bool[K]
    targets: Wide  # [K]: the updated cost-to-go of each closed state


def describe(model: CheckedModel, goal: PyTree, state: State, value: Wide) -> Vertex:
    """The vertex of one state. A goal is worth zero, whatever the estimate says."""
    at_goal = model.is_goal(goal, state)
    return Vertex(state, model.key(state), trees.select(at_goal, wide.widen(0), value), at_goal)


def usable_expansions(model: CheckedModel, expansions: int) -> int:
    """Checks K, and caps it at the number of states."""
    checks.check_count("expansions", expansions)
    expansions = min(int(expansions), model.num_states or expansions)
    if min(expansions * model.num_actions, model.num_states or MAX_NODES + 1) > MAX_NODES:
        raise ValueError(f"expansions={expansions} needs more than the limit of {MAX_NODES} nodes")
    return expansions


def grow(
    model: CheckedModel,
    expand: Callable[[Carry, jax.Array, Vertex, jax.Array], tuple[Carry, tuple[Vertex, Wide]]],
    carry: Carry,
    roots: Vertex,
    active: jax.Array,
    expansions: int,
) -> tuple[Carry, Lookahead]:
    """Searches from `roots[B]` where `active[B]`.

    `expand(carry, round, parents[B], wanted[B])` returns the carry, and the successors `[B, A]`
    with the costs of the edges to them. What it returns for unwanted parents is ignored.
    """
    return fold_lanes(functools.partial(_grow, model, expansions), expand, carry, roots, active)


class _Forest(NamedTuple):
    """B searches under way."""

    frontier: Frontier
    closed: Node  # [K, B]
    num_closed: jax.Array
    best: Node  # the node popped last
    growing: jax.Array
    status: jax.Array


def _grow(
    model: CheckedModel,
    expansions: int,
    expand: Callable[..., Any],
    carry: Carry,
    roots: Vertex,
    active: jax.Array,
) -> tuple[Carry, Lookahead]:
    def one_round(loop: tuple[jax.Array, Carry, _Forest]) -> tuple[jax.Array, Carry, _Forest]:
        number, carry, forest = loop
        carry, (successors, costs) = expand(carry, number, forest.best.vertex, forest.growing)
        chex.assert_tree_shape_prefix((successors, costs), (len(active), model.num_actions))
        children, valid, broken = _children(number, forest.best, successors, costs)
        frontier, popped, found = forest.frontier.advance(number, children, valid)
        status = first_status((broken, Status.NON_FINITE), (~found, Status.NO_PATH))
        best = trees.select(forest.growing & found, popped, forest.best)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        forest = _Forest(
            frontier=frontier,
            closed=jax.tree.map(write, forest.closed, forest.best),
            num_closed=forest.num_closed + forest.growing.astype(jnp.int32),
            best=best,
            growing=forest.growing & (status == Status.RUNNING) & ~best.vertex.terminal,
            status=jnp.where(forest.growing, status, forest.status),
        )
        return number + 1, carry, forest

    none, zero = jnp.full(active.shape, NO_ACTION, jnp.int32), jnp.zeros(active.shape, jnp.int32)
    broken = jnp.isnan(roots.value.high) | ~jax.vmap(trees.is_finite)(roots.state)
    nodes = Node(roots, wide.widen(zero), none, none, none)
    forest = _Forest(
        frontier=start_frontier(nodes, model, expansions),
        closed=trees.zeros(nodes, expansions),
        num_closed=zero,
        best=nodes,
        growing=active & ~broken & ~roots.terminal,
        status=first_status((broken, Status.NON_FINITE), (roots.terminal, Status.GOAL)),
    )
    _, carry, forest = while_any(
        lambda loop: (loop[0] < expansions) & loop[2].growing,
        one_round,
        (jnp.int32(0), carry, forest),
    )
    return carry, _conclude(forest)


def _children(
    number: jax.Array, parents: Node, successors: Vertex, costs: Wide
) -> tuple[Node, jax.Array, jax.Array]:
    """The children `[A, B]` of `parents[B]`, which to push, and where any was not finite."""
    successors, costs = _transposed((successors, costs))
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


def _conclude(forest: _Forest) -> Lookahead:
    status, best, expansions = forest.status, forest.best, len(forest.closed.parent)
    succeeded = status == Status.RUNNING
    value = wide.add(best.g, best.vertex.value)
    value = trees.select(status == Status.NO_PATH, wide.widen(jnp.inf), value)
    targets = wide.subtract(trees.repeat(trees.computed_once(value), expansions), forest.closed.g)
    num_closed = jnp.where(succeeded, forest.num_closed, 0)
    return Lookahead(
        status=status,
        action=jnp.where(succeeded, best.first_action, NO_ACTION),
        value=value,
        best=best,
        closed=_transposed(forest.closed),
        is_closed=jnp.arange(expansions, dtype=jnp.int32)[None] < num_closed[:, None],
        targets=_transposed(trees.computed_once(targets)),
    )


def _transposed(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def backtrack(found: Lookahead, length: int) -> tuple[Node, jax.Array]:
    """The path to the best leaf: its first `length` nodes after the root, and its number of moves.

    A shorter path is padded with the leaf.
    """

    def climb(
        loop: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        row, count, ancestors = loop
        ancestors = trees.put(ancestors, count, row, row > 0)
        return (
            jnp.where(row > 0, found.closed.parent[row], row),
            count + (row > 0).astype(jnp.int32),
            ancestors,
        )

    start = (found.best.parent, jnp.int32(0), jnp.zeros_like(found.closed.parent))
    _, count, ancestors = while_any(lambda loop: loop[0] > 0, climb, start)
    height = count - 1 - jnp.arange(length, dtype=jnp.int32)
    inner = trees.take(found.closed, trees.take(ancestors, jnp.maximum(height, 0)))
    return trees.select(height >= 0, inner, trees.repeat(found.best, length)), count + 1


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
        value: `(goal, state) -> float`, the cost-to-go. The model's heuristic if omitted.
    """
    checked = CheckedModel(model if value is None else dataclasses.replace(model, heuristic=value))
    expansions = usable_expansions(checked, expansions)
    state = trees.as_arrays("state", state)

    def vertex(state: State) -> Vertex:
        return describe(checked, goal, state, wide.widen(checked.heuristic(goal, state)))

    def edges(state: State) -> tuple[Vertex, Wide]:
        successors = checked.each_action(checked.step, params, state)
        costs = checked.each_action(checked.cost, params, state)
        return jax.vmap(vertex)(successors), wide.widen(costs)

    def expand(carry: None, _: jax.Array, parents: Vertex, __: jax.Array) -> tuple[None, Any]:
        return carry, jax.vmap(edges)(parents.state)

    roots = trees.repeat(vertex(state), 1)
    found = trees.take(grow(checked, expand, None, roots, jnp.ones(1, bool), expansions)[1], 0)
    return SearchResult(
        action=found.action,
        status=found.status,
        value=found.value.high,
        best=found.best.vertex.state,
        closed=found.closed.vertex.state,
        is_closed=found.is_closed,
        closed_values=found.targets.high,
    )
