"""Judges: any difference, the paper's threshold ξ, or a threshold that follows the noise."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.history import Move
from cmax_jax._agents.policy import NEVER_SAVED, Context
from cmax_jax._agents.protocols import Judge
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Scalar, State
from cmax_jax._parts.incorrect import euclidean
from cmax_jax._search.model import CheckedModel

_WINDOW = 16


@dataclasses.dataclass(frozen=True)
class Exact(Judge):
    """A move is wrong if it ends in any other state than the predicted one."""

    model: CheckedModel = dataclasses.field(metadata=NEVER_SAVED)

    def differ(self, predicted: State, reached: State) -> jax.Array:
        """Any difference counts."""
        return ~trees.same_key(self.model.key(predicted), self.model.key(reached))


@dataclasses.dataclass(frozen=True)
class Threshold(Judge):
    """The paper's judge: a move is wrong if it ends further than ξ from the prediction.

    Attributes:
        threshold: ξ.
        metric: `(state, state) -> distance`. Euclidean over all of a state's numbers if omitted.
    """

    threshold: Scalar
    metric: Callable[[State, State], ArrayLike] = euclidean

    def __post_init__(self) -> None:
        checks.check_number("threshold", self.threshold, zero=True)
        checks.check_function("metric", self.metric)

    def differ(self, predicted: State, reached: State) -> jax.Array:
        """Differences beyond the threshold count."""
        error = checks.checked_scalar("metric's result", self.metric(predicted, reached), float)
        return error > self.threshold


@saved_as("sizes", "added")
class Errors(NamedTuple):
    """A ring of the latest errors that were small enough to be noise."""

    sizes: jax.Array  # float[_WINDOW]; infinite where unused
    added: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Noise(Judge):
    """Excuses a move that misses its prediction by no more than moves usually do.

    The level is `factor` times the median of the last 16 errors up to `ceiling`, and somewhat more
    while there are few. It starts at the ceiling.

    Attributes:
        ceiling: An error above this is never noise. About half of a move suits most robots.
        factor: How many medians an error must exceed.
        metric: `(state, state) -> distance`, in the units of the barriers if there are any.
        floor: A judge without a store, such as a `Threshold`, that must find the move wrong too.
            `cmax` takes it from its incorrect set.
    """

    ceiling: Scalar
    factor: Scalar = 2.2
    metric: Callable[[State, State], ArrayLike] = euclidean
    floor: Judge | None = None

    def __post_init__(self) -> None:
        checks.check_number("ceiling", self.ceiling, zero=True)
        checks.check_number("factor", self.factor)
        checks.check_function("metric", self.metric)
        checks.check_instance("floor", self.floor, Judge, type(None))

    def differ(self, predicted: State, reached: State) -> ArrayLike:
        """With no store to go by: as the floor has it, or else the ceiling."""
        return (self.floor or Threshold(self.ceiling, self.metric)).differ(predicted, reached)

    def init(self, context: Context, start: State) -> Errors:
        """No errors yet."""
        return Errors(jnp.full(_WINDOW, jnp.inf, float), jnp.int32(0))

    def judge(
        self, store: Errors, context: Context, move: Move
    ) -> tuple[Errors, jax.Array, jax.Array]:
        """The store with this move's error, whether that exceeds the level before it, and that."""
        error = self.metric(move.predicted, move.next_state)
        error, level = checks.checked_scalar("metric's result", error, float), self._level(store)
        small = error <= self.ceiling
        sizes = trees.put(store.sizes, store.added % _WINDOW, error, small)
        wrong = (error > level) & (not self.floor or self.differ(move.predicted, move.next_state))
        return Errors(sizes, store.added + small.astype(jnp.int32)), wrong, level

    def _level(self, store: Errors) -> jax.Array:
        count = jnp.minimum(store.added, _WINDOW)
        # By counting, since a kernel cannot sort.
        not_larger = (store.sizes[None] <= store.sizes[:, None]).sum(axis=1, dtype=jnp.int32)
        median = jnp.where(2 * not_larger > count, store.sizes, jnp.inf).min()
        doubt = 1 + 2 / jnp.maximum(count, 1).astype(float)
        return jnp.minimum(self.factor * doubt * median, self.ceiling)
