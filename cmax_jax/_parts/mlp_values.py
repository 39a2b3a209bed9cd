"""Cost-to-go as the heuristic plus a neural residual."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Targets, Values
from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._parts.network import Network, Trained


def _goal_and_state(goal: PyTree, state: State) -> jax.Array:
    return trees.flatten((goal, state))


@dataclasses.dataclass(frozen=True, kw_only=True)
class MLPValues(Values):
    """Algorithm 3's values: the heuristic plus a network, never below zero. Needs a `Replay`.

    Attributes:
        features: `(goal, state) -> float[F]`, best scaled to about ±1. All the numbers of the
            goal and the state if omitted.
        network: Its size and training.
        max_target: Targets are clipped to this, since one of a penalty's size would wreck the fit.
    """

    features: Callable[[PyTree, State], ArrayLike] = _goal_and_state
    network: Network = dataclasses.field(default_factory=Network)
    max_target: Scalar = 100.0
    needs_replay = sees_goal = True

    def __post_init__(self) -> None:
        checks.check_instance("network", self.network, Network)
        checks.check_function("features", self.features)
        checks.check_number("max_target", self.max_target)

    def init(self, context: Context, start: State) -> Trained:
        """A network that adds nothing to the heuristic."""
        return self.network._fresh(context.key, self._inputs(context.goal, start), 1)

    def estimate(self, store: Trained, context: Context, state: State) -> Wide:
        """The cost-to-go of one state."""
        residual = self.network._apply(store.weights, self._inputs(context.goal, state), 1)[0]
        return wide.widen(jnp.maximum(context.model.heuristic(context.goal, state) + residual, 0))

    def improve(
        self, store: Trained, context: Context, targets: Targets
    ) -> tuple[Trained, jax.Array]:
        """One gradient step."""
        _, wanted, mask = targets.residuals(context, self.max_target)
        inputs = jax.vmap(jax.vmap(self._inputs, (None, 0)))(targets.goals, targets.states)
        inputs = trees.merge_leading(inputs)
        return self.network._descend(store, inputs, wanted[:, None], mask), jnp.bool_(False)

    def _inputs(self, goal: PyTree, state: State) -> jax.Array:
        return checks.checked_vector("features", self.features(goal, state))
