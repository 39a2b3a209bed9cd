"""Whether a move was a bump."""

import dataclasses
from typing import Any

import jax

import cmax_jax as cx
from cmax_domains.motion.arm import Arm


@dataclasses.dataclass(frozen=True, eq=False)
class FellShort(cx.Judge):
    """It was if the robot reports a touch, or if it ends too far from its target.

    Attributes:
        threshold: In radians: too far. For a short move it is half the move's length.
    """

    _arm: Arm
    threshold: float

    def differ(self, predicted: jax.Array, reached: jax.Array) -> jax.Array:
        """By the threshold alone."""
        return self._arm.length(predicted - reached) > self.threshold

    def judge(self, store: None, context: cx.Context, move: Any) -> tuple[None, jax.Array, float]:
        """Waiting is never a bump, unless the robot is pushed away."""
        miss, length = (
            self._arm.length(move.predicted - at) for at in (move.next_state, move.state)
        )
        felt = (move.contact.link >= 0) | move.contact.has_point | move.contact.has_state
        short = (length > 0) & (miss > length / 2)
        return store, felt | short | self.differ(move.predicted, move.next_state), 0.0
