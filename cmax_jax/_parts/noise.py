"""A threshold for wrong moves that follows the noise which the robot shows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.history import Move
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import Scalar, State
from cmax_jax._parts.incorrect import euclidean

_WINDOW = 16


class Errors(NamedTuple):
    """A ring of the latest errors that were small enough to be noise."""

    sizes: jax.Array  # float[_WINDOW]; infinite where unused
    added: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Noise:
    """Excuses a move that misses its prediction by no more than moves usually do.

    The level is `factor` times the median of the last 16 errors up to `ceiling`, and somewhat more
    while there are few. It starts at the ceiling. The thresholds of the other parts are its floor.

    Attributes:
        ceiling: An error above this is never noise. About half of a move suits most robots.
        factor: How many medians an error must exceed.
        metric: `(state, state) -> distance`, in the units of the barriers if there are any.
    """

    ceiling: Scalar
    factor: Scalar = 2.2
    metric: Callable[[State, State], ArrayLike] = euclidean

    def __post_init__(self) -> None:
        checks.check_number("ceiling", self.ceiling, zero=True)
        checks.check_number("factor", self.factor)
        checks.check_function("metric", self.metric)

    def init(self) -> Errors:
        """No errors yet."""
        return Errors(jnp.full(_WINDOW, jnp.inf, float), jnp.int32(0))

    def judge(
        self, store: Errors, move: Move, active: jax.Array
    ) -> tuple[Errors, jax.Array, jax.Array]:
        """The store with this move's error, the level before it, and whether it exceeds that."""
        error = self.metric(move.predicted, move.next_state)
        error, level = checks.checked_scalar("metric's result", error, float), self._level(store)
        small = active & (error <= self.ceiling)
        sizes = trees.put(store.sizes, store.added % _WINDOW, error, small)
        return Errors(sizes, store.added + small.astype(jnp.int32)), level, error > level

    def _level(self, store: Errors) -> jax.Array:
        count = jnp.minimum(store.added, _WINDOW)
        # By counting, since a kernel cannot sort.
        not_larger = (store.sizes[None] <= store.sizes[:, None]).sum(axis=1, dtype=jnp.int32)
        median = jnp.where(2 * not_larger > count, store.sizes, jnp.inf).min()
        doubt = 1 + 2 / jnp.maximum(count, 1).astype(float)
        return jnp.minimum(self.factor * doubt * median, self.ceiling)
