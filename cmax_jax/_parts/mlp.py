"""Cost-to-go as the heuristic plus a neural residual."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from cmax_jax._core import checks, trees, wide
from cmax_jax._core.agent import Context
from cmax_jax._core.model import CheckedModel
from cmax_jax._core.parts import Targets
from cmax_jax._core.types import PyTree, Scalar, State
from cmax_jax._core.wide import Wide


class _Layers(nn.Module):
    hidden: tuple[int, ...]
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        # A GPU's default precision would reorder nodes whose values are close.
        precision = jax.lax.Precision.HIGHEST
        for width in self.hidden:
            x = nn.relu(nn.Dense(width, precision=precision)(x))
        return nn.Dense(self.outputs, precision=precision, kernel_init=nn.initializers.zeros)(x)


class Trained(NamedTuple):
    """A network's weights and its optimiser's state."""

    weights: PyTree
    optimizer: PyTree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network:
    """A ReLU network whose output is zero until it is trained, by Adam with an L2 penalty."""

    hidden: tuple[int, ...] = (64, 64, 64)
    learning_rate: Scalar = 1e-3
    l2: Scalar = 1e-2

    def __post_init__(self) -> None:
        checks.check_instance("hidden", self.hidden, tuple, list)
        for width in self.hidden:
            checks.check_count("hidden", width)
        checks.check_number("learning_rate", self.learning_rate)
        checks.check_number("l2", self.l2, zero=True)

    def _fresh(self, key: jax.Array, inputs: jax.Array, outputs: int) -> Trained:
        weights = _Layers(tuple(self.hidden), outputs).init(key, inputs)
        return Trained(weights, self._optimizer().init(weights))

    def _apply(self, weights: PyTree, inputs: jax.Array, outputs: int) -> jax.Array:
        return jnp.asarray(_Layers(tuple(self.hidden), outputs).apply(weights, inputs))

    def _descend(
        self, trained: Trained, errors: Callable[[PyTree], jax.Array], mask: jax.Array
    ) -> Trained:
        """One step on half the mean squared `errors(weights)[n, ...]` under `mask[n]`, if any."""

        def loss(weights: PyTree) -> jax.Array:
            kept = trees.select(mask, errors(weights), jnp.zeros((), float))
            return jnp.square(kept).sum() / (2 * jnp.maximum(mask.sum(dtype=float), 1))

        gradient = jax.grad(loss)(trained.weights)
        updates, optimizer = self._optimizer().update(gradient, trained.optimizer, trained.weights)
        stepped = Trained(optax.apply_updates(trained.weights, updates), optimizer)
        return trees.select(mask.any(), stepped, trained)

    def _optimizer(self) -> optax.GradientTransformation:
        return optax.chain(optax.add_decayed_weights(self.l2), optax.adam(self.learning_rate))


def _goal_and_state(goal: PyTree, state: State) -> jax.Array:
    return trees.flatten((goal, state))


@dataclasses.dataclass(frozen=True, kw_only=True)
class MLPValues(Network):
    """Algorithm 3's values: the heuristic plus a network, never below zero. Needs a `Replay`.

    Attributes:
        features: `(goal, state) -> float[F]`, best scaled to about ±1. All the numbers of the
            goal and the state if omitted.
        hidden: The widths of the hidden layers.
        learning_rate: Adam's step size.
        l2: The weight of the L2 penalty.
        max_target: Targets are clipped to this, since one of a penalty's size would wreck the fit.
    """

    features: Callable[[PyTree, State], ArrayLike] = _goal_and_state
    max_target: Scalar = 100.0
    is_table = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_function("features", self.features)
        checks.check_number("max_target", self.max_target)

    def init(self, model: CheckedModel, context: Context, start: State) -> Trained:
        """A network that adds nothing to the heuristic."""
        return self._fresh(context.key, self._inputs(context.goal, start), 1)

    def read(self, model: CheckedModel, store: Trained, goal: PyTree, state: State) -> Wide:
        """The cost-to-go of one state."""
        residual = self._apply(store.weights, self._inputs(goal, state), 1)[0]
        return wide.widen(jnp.maximum(model.heuristic(goal, state) + residual, 0))

    def update(
        self, model: CheckedModel, store: Trained, targets: Targets
    ) -> tuple[Trained, jax.Array]:
        """One gradient step."""

        def each(function: Callable[[PyTree, State], jax.Array]) -> jax.Array:
            return jax.vmap(jax.vmap(function, (None, 0)))(targets.goals, targets.states)

        wanted = jnp.minimum(targets.values.high, self.max_target) - each(model.heuristic)
        mask = targets.mask & jnp.isfinite(wanted)
        inputs, wanted, mask = trees.merge_leading((each(self._inputs), wanted, mask))
        # Unused rows may hold NaN, which would reach the gradient through any mask on the loss.
        inputs = trees.select(mask, inputs, jnp.zeros_like(inputs))
        store = self._descend(store, lambda w: self._apply(w, inputs, 1)[:, 0] - wanted, mask)
        return store, jnp.bool_(False)

    def _inputs(self, goal: PyTree, state: State) -> jax.Array:
        inputs = jnp.asarray(self.features(goal, state), float)
        if inputs.ndim != 1:
            raise ValueError(f"features must return a vector, got shape {inputs.shape}")
        return inputs
