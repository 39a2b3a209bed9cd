"""The cost-to-go as an exact table."""

import dataclasses

import jax
import jax.numpy as jnp

from cmax_jax._agents.parts import Targets
from cmax_jax._agents.policy import Context
from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.table import Table, largest_of_equals
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.model import CheckedModel


@dataclasses.dataclass(frozen=True)
class TableValues:
    """Exact cost-to-go: the heuristic until a search has expanded the state."""

    capacity: int
    is_table = True

    def init(self, model: CheckedModel, context: Context, start: State) -> Table:
        """A table in which -inf stands for the heuristic."""
        blank = jnp.full(2, -jnp.inf, float)
        return Table.empty(model.key(start), blank, model.num_states, self.capacity)

    def read(self, model: CheckedModel, store: Table, goal: PyTree, state: State) -> Wide:
        """The cost-to-go of one state."""
        high, low = store.read(model.key(state))
        initial = wide.widen(model.heuristic(goal, state))
        return trees.select(high == -jnp.inf, initial, Wide(high, low))

    def update(
        self, model: CheckedModel, store: Table, targets: Targets
    ) -> tuple[Table, jax.Array]:
        """Stores the targets."""
        states, values, mask = trees.merge_leading((targets.states, targets.values, targets.mask))
        keys = jax.vmap(model.key)(states)
        if not targets.distinct:
            mask = largest_of_equals(keys, values, mask)
        return store.write(keys, jnp.stack(values, axis=-1), mask)
