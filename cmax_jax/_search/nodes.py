"""The nodes of a search tree, and their order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._arrays.wide import Wide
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


def ordered(number: jax.Array) -> jax.Array:
    """Integers that sort as the floats do, and whose minimum is cheaper to take."""
    bits = jax.lax.bitcast_convert_type(number, jnp.dtype(f"int{8 * number.dtype.itemsize}"))
    return jnp.where(bits < 0, -(bits & greatest(bits)), bits)


def unordered(bits: jax.Array) -> jax.Array:
    """The inverse of `ordered`."""
    bits = jnp.where(bits < 0, -bits | ~greatest(bits), bits)
    return jax.lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


def greatest(column: jax.Array) -> int:
    """The integer that sorts after all others of its type."""
    return jnp.iinfo(column.dtype).max
