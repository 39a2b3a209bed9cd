"""Cost-to-go as the heuristic plus a kernel ridge residual."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Targets, Values
from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.table import largest_of_equals
from cmax_jax._arrays.types import Scalar, State
from cmax_jax._arrays.wide import Wide


@saved_as("points", "weights")
class Support(NamedTuple):
    """The fitted residual. Unused points have weight zero."""

    points: jax.Array  # float[F, support]
    weights: jax.Array  # float[support]


@dataclasses.dataclass(frozen=True, kw_only=True)
class KernelValues(Values):
    """The heuristic plus a kernel ridge residual, never below zero. Needs a `Replay`.

    Each batch of replay refits the residual on its own closed lists, so a step's cost does not
    grow with time. A state in several lists keeps its largest target.

    Attributes:
        length_scale: γ in the kernel exp(-d² / γ), with d the Euclidean distance of features.
        ridge: The regulariser.
        support: The most points in a fit. Lists earlier in the batch come first.
        features: `(state) -> float[F]`. All the numbers of the state if omitted.
        max_target: Targets are clipped to this, since one of a penalty's size would wreck the fit.
    """

    length_scale: Scalar
    ridge: Scalar = 1.0
    support: int = 256
    features: Callable[[State], ArrayLike] = trees.flatten
    max_target: Scalar = 100.0
    needs_replay = True

    def __post_init__(self) -> None:
        for name in ("length_scale", "ridge", "max_target"):
            checks.check_number(name, getattr(self, name))
        checks.check_count("support", self.support, most=8192)
        checks.check_function("features", self.features)

    def init(self, context: Context, start: State) -> Support:
        """A residual of zero."""
        points = trees.repeat(self._point(start), self.support).T
        return Support(points, jnp.zeros(self.support, float))

    def estimate(self, store: Support, context: Context, state: State) -> Wide:
        """The cost-to-go of one state."""
        similarities = self._kernel(self._point(state), store.points)
        residual = jnp.dot(similarities, store.weights, precision="highest")
        return wide.widen(jnp.maximum(context.model.heuristic(context.goal, state) + residual, 0))

    def improve(
        self, store: Support, context: Context, targets: Targets
    ) -> tuple[Support, jax.Array]:
        """Refits, unless the batch is empty."""
        states, wanted, mask = targets.residuals(context, self.max_target)
        mask = largest_of_equals(jax.vmap(context.model.key)(states), wide.widen(wanted), mask)

        size = min(self.support, len(mask))
        (rows,) = jnp.nonzero(mask, size=size)
        used = jnp.arange(size, dtype=jnp.int32) < mask.sum(dtype=jnp.int32)
        points = jax.vmap(self._point, out_axes=1)(trees.take(states, rows))
        gram = jnp.where(
            used[:, None] & used[None], jax.vmap(self._kernel, (1, None))(points, points), 0
        )
        factor = jax.scipy.linalg.cho_factor(gram + self.ridge * jnp.eye(size))
        weights = jax.scipy.linalg.cho_solve(factor, jnp.where(used, wanted[rows], 0))
        fitted = Support(
            store.points.at[:, :size].set(points), store.weights.at[:size].set(weights)
        )
        return trees.select(mask.any(), fitted, store), jnp.bool_(False)

    def _point(self, state: State) -> jax.Array:
        return checks.checked_vector("features", self.features(state))

    def _kernel(self, point: jax.Array, points: jax.Array) -> jax.Array:
        # A sum of rows keeps the long axis innermost, where it vectorises.
        squared = sum(jnp.square(own - row) for own, row in zip(point, points, strict=True))
        # Far points are cut to zero: subnormal floats are very slow on a CPU.
        exponent = squared / self.length_scale
        return jnp.where(exponent < 40, jnp.exp(-jnp.minimum(exponent, 40)), 0)
