"""When an agent stops trusting its guesses, and when its values start afresh.

An agent that has not arrived after n moves halves its trust, after 3n halves it again, and after 7n
has none. Each such stage, and each later one, is twice as long as the last and has fresh values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays.names import saved_as


@saved_as("moves", "overflowed")
class Progress(NamedTuple):
    """Where a task stands."""

    moves: jax.Array  # since it began
    overflowed: jax.Array  # whether the values have run out of room since the last move

    def trust(self, patience: int) -> jax.Array:
        """1, ½, ¼ and then 0."""
        spans = self.moves // patience
        return jnp.where(spans < 3, jnp.where(spans < 1, 1, 0.5), jnp.where(spans < 7, 0.25, 0))

    def after_move(
        self, patience: int, active: jax.Array, ended: jax.Array
    ) -> tuple["Progress", jax.Array]:
        """Also says whether the values are to start afresh."""
        moves = jnp.where(active, jnp.where(ended, 0, self.moves + 1), self.moves)
        afresh = self.overflowed
        if patience:
            before, after = self.moves // patience, moves // patience
            # Stages begin after 1, 3, 7, ... spans, and an ended task goes back to the first.
            afresh |= (after != before) & (after & (after + 1) == 0)
        return Progress(moves, self.overflowed & ~active), active & afresh
