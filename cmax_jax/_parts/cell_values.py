"""Cost-to-go for continuous states, as a table over coarse cells."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Targets, Values
from cmax_jax._arrays import checks, hashing, trees, wide
from cmax_jax._arrays.table import Table, largest_of_equals
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._arrays.wide import Wide


@dataclasses.dataclass(frozen=True, kw_only=True)
class CellValues(Values):
    """The heuristic plus a correction that the states of a cell share.

    A continuous state is never visited twice, so an exact table would learn nothing of use. Every
    search raises the cells of its closed list to the largest correction that it found in them.

    Attributes:
        cell: `(state) -> array or pytree`, equal for the states of one cell.
        capacity: The most cells.
        max_target: Targets are clipped to this, so that a penalty does not condemn a whole cell.
        revisit: Each search also raises its root's cell by this much, to end cycles. Prefer a
            `RepeatCharge`: this also raises the values along a good route, and a wide search
            ignores it.
    """

    cell: Callable[[State], PyTree]
    capacity: int = 2**16
    max_target: Scalar = 1e4
    revisit: Scalar = 0.0

    def __post_init__(self) -> None:
        checks.check_function("cell", self.cell)
        checks.check_count("capacity", self.capacity, most=2**28)
        checks.check_number("max_target", self.max_target)
        checks.check_number("revisit", self.revisit, zero=True)

    def init(self, context: Context, start: State) -> Table:
        """No corrections."""
        return Table.empty(self._key(context, start), jnp.zeros((), float), None, self.capacity)

    def estimate(self, store: Table, context: Context, state: State) -> Wide:
        """The cost-to-go of one state."""
        return wide.widen(
            context.model.heuristic(context.goal, state) + store.read(self._key(context, state))
        )

    def improve(self, store: Table, context: Context, targets: Targets) -> tuple[Table, jax.Array]:
        """Raises the corrections."""
        limit = jnp.where(context.trust == 0, jnp.inf, self.max_target)
        states, wanted, mask = targets.residuals(context, limit)
        keys = jax.vmap(lambda state: self._key(context, state))(states)
        known, roots = jax.vmap(store.read)(keys), slice(None, None, targets.mask.shape[1])
        wanted = wanted.at[roots].set(
            jnp.maximum(wanted, known)[roots] + context.faded(self.revisit)
        )
        mask &= wanted > known
        return store.write(keys, wanted, largest_of_equals(keys, wide.widen(wanted), mask))

    def _key(self, context: Context, state: State) -> jax.Array:
        """Once nothing is trusted, each state is a cell. A longer key is folded to this length."""
        cell = trees.fingerprint(trees.as_arrays("cell's result", self.cell(state)))
        if isinstance(context.trust, float):
            return cell
        own = context.model.key(state)
        if len(own) > len(cell):
            rest = hashing.hash_key(own[len(cell) - 1 :]).astype(jnp.uint32)
            own = jnp.append(own[: len(cell) - 1], rest)
        return jnp.where(context.trust == 0, jnp.pad(own, (0, len(cell) - len(own))), cell)
