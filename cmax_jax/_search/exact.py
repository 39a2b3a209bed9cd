"""The exact cost-to-go of a finite model."""

import functools

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees
from cmax_jax._arrays.boundary import sealed
from cmax_jax._arrays.lanes import while_any
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._search.model import CheckedModel, Model


def cost_to_go(model: Model, states: State, goal: PyTree, params: PyTree = None) -> jax.Array:
    """The least cost to the goal from every state, by value iteration. Traceable.

    Args:
        model: A model with `num_states` and `index`.
        states: All its states along a leading axis, in any order.
        goal: Passed to `model.is_goal`.
        params: Passed to `model.step` and `model.cost`.

    Returns:
        `float[num_states]`, indexed by `model.index`; `inf` where there is no path.
    """
    checked, states = CheckedModel(model), trees.as_arrays("states", states)
    if checked.num_states is None:
        raise ValueError("model needs num_states and index for an exact cost-to-go")
    if any(leaf.shape[:1] != (checked.num_states,) for leaf in jax.tree.leaves(states)):
        raise ValueError(f"states must have a leading axis of num_states, {checked.num_states}")
    return sealed(functools.partial(_iterate, checked), states, goal, params)


def _iterate(checked: CheckedModel, states: State, goal: PyTree, params: PyTree) -> jax.Array:
    def edges(state: State) -> tuple[jax.Array, jax.Array, jax.Array]:
        successors = jax.vmap(checked.index)(checked.each_action(checked.step, params, state))
        costs = checked.each_action(checked.cost, params, state)
        return successors, costs, checked.is_goal(goal, state)

    in_index_order = trees.take(states, jnp.argsort(jax.vmap(checked.index)(states)))
    successors, costs, at_goal = jax.vmap(edges)(in_index_order)

    def sweep(
        loop: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        values, _, left = loop
        improved = jnp.minimum(values, (costs + trees.take(values, successors)).min(axis=1))
        # No shortest path is longer than the states are many, unless a cost is negative.
        return improved, (improved < values).any() & (left > 0), left - 1

    start = jnp.where(at_goal, 0, jnp.inf).astype(float), jnp.bool_(True), jnp.int32(len(at_goal))
    return while_any(lambda loop: loop[1], sweep, start)[0]
