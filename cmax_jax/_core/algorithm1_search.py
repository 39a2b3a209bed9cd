"""Algorithm 1: the limited-expansion search (RTAA*), as a fixed-size array program.

B trees grow side by side. A round pops a node of each tree, expands all B in one call, so that a
cache can skip work across them, and pushes the children back into their trees.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._core import checks, frontier, trees, wide
from cmax_jax._core.frontier import FlatFrontier, IndexedFrontier, Node
from cmax_jax._core.lanes import while_any
from cmax_jax._core.model import CheckedModel, Model
from cmax_jax._core.status import Status, first_status
from cmax_jax._core.types import PyTree, State
from cmax_jax._core.wide import Wide

Carry = TypeVar("Carry")
MAX_NODES = 2**25
NO_ACTION = -1


class Vertex(NamedTuple):
    """What is known of a state before any path reaches it."""

    state: State
    key: jax.Array
    value: Wide
    terminal: jax.Array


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
    expand: Callable[[Carry, State, jax.Array], tuple[Carry, Vertex, Wide]],
    carry: Carry,
    roots: Vertex,
    active: jax.Array,
    expansions: int,
) -> tuple[Carry, Lookahead]:
    """Searches from `roots[B]` where `active[B]`.

    `expand(carry, states[B], wanted[B])` returns the carry, the successors `[B, A]` and the costs
    of the edges to them `[B, A]`. What it returns for unwanted states is ignored.
    """
    size = expansions * model.num_actions
    kind: Any = FlatFrontier
    if size > frontier.FLAT_LIMIT:
        kind, size = IndexedFrontier, min(size, model.num_states or size)

    def plant(root: Vertex, active: jax.Array) -> _Tree:
        none = jnp.int32(NO_ACTION)
        node = Node(*root, wide.widen(0), parent=none, action=none, first_action=none)
        broken = jnp.isnan(root.value.high) | ~trees.is_finite(root.state)
        return _Tree(
            open=kind.start(node, size),
            closed=trees.zeros(node, expansions),
            num_closed=jnp.int32(0),
            best=node,
            growing=active & ~root.terminal & ~broken,
            status=first_status((broken, Status.NON_FINITE), (root.terminal, Status.GOAL)),
        )

    def one_round(loop: tuple[jax.Array, Carry, _Tree]) -> tuple[jax.Array, Carry, _Tree]:
        number, carry, forest = loop
        carry, successors, costs = expand(carry, forest.best.state, forest.growing)
        forest = jax.vmap(functools.partial(_relax_and_pop, number))(forest, successors, costs)
        return number + 1, carry, forest

    _, carry, forest = while_any(
        lambda loop: (loop[0] < expansions) & loop[2].growing,
        one_round,
        (jnp.int32(0), carry, jax.vmap(plant)(roots, active)),
    )
    return carry, jax.vmap(_conclude)(forest)


class _Tree(NamedTuple):
    open: FlatFrontier | IndexedFrontier
    closed: Node
    num_closed: jax.Array
    best: Node  # the node popped last
    growing: jax.Array
    status: jax.Array


def _relax_and_pop(number: jax.Array, tree: _Tree, successors: Vertex, costs: Wide) -> _Tree:
    parent = tree.best
    num_actions = len(costs.high)
    actions = jnp.arange(num_actions, dtype=jnp.int32)
    available = tree.growing & (costs.high != jnp.inf)
    dead_end = successors.value.high == jnp.inf
    sound = jnp.isfinite(costs.high) & jax.vmap(trees.is_finite)(successors.state)
    sound &= jnp.isfinite(successors.value.high) | dead_end
    broken = (available & ~sound).any()

    children = Node(
        *successors,
        g=wide.add(trees.repeat(parent.g, num_actions), costs),
        parent=jnp.full_like(actions, number),
        action=actions,
        first_action=jnp.where(number == 0, actions, parent.first_action),
    )
    open_list, best, found = tree.open.push(number, children, available & sound & ~dead_end).pop()
    status = first_status((broken, Status.NON_FINITE), (~found, Status.NO_PATH))
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
    return _Tree(
        open=open_list,
        closed=jax.tree.map(write, tree.closed, parent),
        num_closed=jnp.where(tree.growing, number + 1, tree.num_closed),
        best=trees.select(tree.growing & found, best, parent),
        growing=tree.growing & (status == Status.RUNNING) & ~best.terminal,
        status=jnp.where(tree.growing, status, tree.status),
    )


def _conclude(tree: _Tree) -> Lookahead:
    expansions = len(tree.closed.parent)
    succeeded = tree.status == Status.RUNNING
    value = wide.add(tree.best.g, tree.best.value)
    value = trees.select(tree.status == Status.NO_PATH, wide.widen(jnp.inf), value)
    return Lookahead(
        status=tree.status,
        action=jnp.where(succeeded, tree.best.first_action, NO_ACTION),
        value=value,
        best=tree.best,
        closed=tree.closed,
        is_closed=succeeded & (jnp.arange(expansions, dtype=jnp.int32) < tree.num_closed),
        targets=wide.subtract(trees.repeat(value, expansions), tree.closed.g),
    )


def backtrack(found: Lookahead, length: int) -> Node:
    """The first `length` nodes after the root on the path to the best leaf, padded with it."""

    def climb(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        row, path = loop
        longer = found.closed.parent[row], jnp.append(row, path[:-1])
        return trees.select(row > 0, longer, loop)

    start = (found.best.parent, jnp.zeros(length, jnp.int32))
    _, path = while_any(lambda loop: loop[0] > 0, climb, start)
    return trees.select(path > 0, trees.take(found.closed, path), trees.repeat(found.best, length))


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

    def expand(carry: None, states: State, wanted: jax.Array) -> tuple[None, Vertex, Wide]:
        return carry, *jax.vmap(edges)(states)

    roots = trees.repeat(vertex(state), 1)
    found = trees.take(grow(checked, expand, None, roots, jnp.ones(1, bool), expansions)[1], 0)
    return SearchResult(
        action=found.action,
        status=found.status,
        value=found.value.high,
        best=found.best.state,
        closed=found.closed.state,
        is_closed=found.is_closed,
        closed_values=found.targets.high,
    )
