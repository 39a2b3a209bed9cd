"""The nodes of a search tree, and their order."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._arrays.wide import Wide, greatest, ordered
from cmax_jax._search.model import CheckedModel

NO_ACTION = -1


class Vertex(NamedTuple):
    """What is known of a state before any path reaches it."""

    state: State
    key: jax.Array  # uint32[W]
    value: Wide  # V
    terminal: jax.Array  # popping it ends the search


class Node(NamedTuple):
    """A vertex as the search reached it."""

    vertex: Vertex
    g: Wide
    parent: jax.Array  # the number of the expansion that reached it
    action: jax.Array  # the action that reached it
    first_action: jax.Array  # the first action on the path from the root


def describe(model: CheckedModel, goal: PyTree, state: State, value: Wide) -> Vertex:
    """The vertex of one state. A goal is worth zero, whatever the estimate says."""
    at_goal = model.is_goal(goal, state)
    return Vertex(state, model.key(state), trees.select(at_goal, wide.widen(0), value), at_goal)


def root_nodes(roots: Vertex) -> Node:
    """`roots[B]` at no cost, reached by nothing."""
    none = jnp.full(roots.terminal.shape, NO_ACTION, jnp.int32)
    return Node(roots, wide.widen(jnp.zeros(none.shape)), none, none, none)


def priority(nodes: Node) -> list[jax.Array]:
    """Integer columns that sort by lower f, and then by lower V."""
    return [ordered(x) for x in (*wide.add(nodes.g, nodes.vertex.value), *nodes.vertex.value)]


def least(
    columns: Sequence[jax.Array], among: jax.Array, axis: int | tuple[int, ...]
) -> list[jax.Array]:
    """The lexicographic minimum of integer columns; the greatest integers if there is none."""
    found = []
    for column in columns:
        smallest = jnp.where(among, column, greatest(column)).min(axis, keepdims=True)
        among &= column == smallest
        found.append(smallest.squeeze(axis))
    return found
