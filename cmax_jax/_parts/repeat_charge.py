"""A charge for making a move again, which ends the cycles that small errors cause."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Lesson, Rule
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.lanes import fold_blocks
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar, State


@saved_as("cells", "actions", "added")
class Made(NamedTuple):
    """A ring of the latest moves of this task."""

    cells: jax.Array  # uint32[W, capacity]
    actions: jax.Array  # int32[capacity]
    added: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class RepeatCharge(Rule):
    """Makes a move dearer each time that it is made from the same cell, until the task ends.

    Errors below the threshold of a wrong move can keep a robot between two states, each with a plan
    that reaches the goal by way of the other. No search corrects that. The counts end at the goal,
    with a failure, and with `retarget`, so a route that is used again costs what it did.

    Attributes:
        cell: `(state) -> array or pytree`, equal for the states of one cell.
        charge: What each earlier time adds. About the cost of a move works well.
        capacity: Only so many latest moves count.
    """

    cell: Callable[[State], PyTree]
    charge: Scalar = 1.0
    capacity: int = 256
    name = "repeats"
    new_params = "reset"
    masked = True

    def __post_init__(self) -> None:
        checks.check_function("cell", self.cell)
        checks.check_number("charge", self.charge, zero=True, most=1e12)
        checks.check_count("capacity", self.capacity, most=2**20)

    def init(self, context: Context, start: State) -> Made:
        """No moves yet."""
        cells, actions = trees.zeros((self._key(start), jnp.int32(0)), self.capacity)
        return Made(cells.T, actions, jnp.int32(0))

    def revise(self, store: Made, context: Context, state: State, edges: Edges) -> Edges:
        """Adds the charge for each earlier time."""
        num_actions = len(edges.costs)
        key, used = self._key(state), jnp.minimum(store.added, self.capacity)

        def count(times: jax.Array, cut: Callable[..., Any], rows: jax.Array) -> jax.Array:
            here = trees.same_key(cut(store.cells, 1).T, key[None]) & (rows < used)
            taken = jnp.where(here, cut(store.actions, 0), -1)
            actions = jnp.arange(num_actions, dtype=jnp.int32)[:, None]
            return times + (taken[None] == actions).sum(axis=1, dtype=jnp.int32)

        times = fold_blocks(count, jnp.zeros(num_actions, jnp.int32), used, self.capacity, block=16)
        return edges._replace(costs=edges.costs + context.faded(self.charge) * times.astype(float))

    def learn(self, store: Made, context: Context, lesson: Lesson) -> tuple[Made, bool]:
        """Counts a move, or forgets all of them if it ended the task."""
        row = jnp.where(context.active, store.added % self.capacity, self.capacity)
        added = jnp.where(context.active, jnp.where(lesson.ended, 0, store.added + 1), store.added)
        cells = store.cells.at[:, row].set(self._key(lesson.state), mode="drop")
        return Made(cells, store.actions.at[row].set(lesson.action, mode="drop"), added), False

    def retarget(self, store: Made, context: Context, start: State) -> Made:
        """A new task has no moves yet."""
        return self.init(context, start)

    def _key(self, state: State) -> jax.Array:
        return trees.fingerprint(trees.as_arrays("cell's result", self.cell(state)))
