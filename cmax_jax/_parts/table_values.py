"""The cost-to-go as an exact table."""

import dataclasses

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Targets, Values
from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.table import Table, largest_of_equals
from cmax_jax._arrays.types import State
from cmax_jax._arrays.wide import Wide


@dataclasses.dataclass(frozen=True)
class TableValues(Values):
    """Exact cost-to-go: the heuristic until a search has expanded the state."""

    whole = True

    def init(self, context: Context, start: State) -> Table:
        """A table in which -inf stands for the heuristic."""
        blank = jnp.full(2, -jnp.inf, float)
        return Table.empty(
            context.model.key(start), blank, context.model.num_states, context.capacity
        )

    def estimate(self, store: Table, context: Context, state: State) -> Wide:
        """The cost-to-go of one state."""
        high, low = store.read(context.model.key(state))
        initial = wide.widen(context.model.heuristic(context.goal, state))
        return trees.select(high == -jnp.inf, initial, Wide(high, low))

    def improve(self, store: Table, context: Context, targets: Targets) -> tuple[Table, jax.Array]:
        """Stores the targets."""
        rows = targets.states, Wide(targets.values, targets.remainders), targets.mask
        states, values, mask = trees.merge_leading(rows)
        keys = jax.vmap(context.model.key)(states)
        if not targets.distinct:
            mask = largest_of_equals(keys, values, mask)
        return store.write(keys, jnp.stack(values, axis=-1), mask)
