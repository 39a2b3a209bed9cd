"""The small residual network that values, Q-values and model corrections share."""

import dataclasses
import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar


class _Layers(nn.Module):
    hidden: tuple[int, ...]
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        # A GPU's default precision would reorder nodes whose values are close.
        dense = functools.partial(nn.Dense, precision="highest", param_dtype=x.dtype)
        for width in self.hidden:
            x = nn.relu(dense(width)(x))
        return dense(self.outputs, kernel_init=nn.initializers.zeros)(x)


@saved_as("weights", "optimizer")
class Trained(NamedTuple):
    """A network's weights and its optimiser's state."""

    weights: PyTree
    optimizer: PyTree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network:
    """A ReLU network whose output is zero until it is trained, by AdamW.

    Attributes:
        hidden: The widths of the hidden layers.
        learning_rate: Adam's step size.
        weight_decay: Applied apart from the gradient. Inside it, as an L2 penalty, Adam would
            scale it up and shrink the hidden layers while the zero output layer gives them none.
    """

    hidden: tuple[int, ...] = (64, 64, 64)
    learning_rate: Scalar = 1e-3
    weight_decay: Scalar = 1e-2

    def __post_init__(self) -> None:
        checks.check_instance("hidden", self.hidden, tuple, list)
        for width in self.hidden:
            checks.check_count("hidden", width)
        checks.check_number("learning_rate", self.learning_rate)
        checks.check_number("weight_decay", self.weight_decay, zero=True)

    def _fresh(self, key: jax.Array, inputs: jax.Array, outputs: int) -> Trained:
        weights = _Layers(tuple(self.hidden), outputs).init(key, inputs)
        return Trained(weights, self._optimizer().init(weights))

    def _apply(self, weights: PyTree, inputs: jax.Array, outputs: int) -> jax.Array:
        return jnp.asarray(_Layers(tuple(self.hidden), outputs).apply(weights, inputs))

    def _descend(
        self, trained: Trained, inputs: jax.Array, wanted: jax.Array, mask: jax.Array
    ) -> Trained:
        """One step on half the squared error of `wanted[n, outputs]`, if anything is masked in.

        `mask` is `[n]`, or `[n, outputs]` to train single outputs.
        """
        rows = mask.reshape(len(mask), -1).any(axis=1)
        # Unused rows may hold NaN, which would reach the gradient through any mask on the loss.
        inputs = trees.select(rows, inputs, jnp.zeros_like(inputs))

        def loss(weights: PyTree) -> jax.Array:
            errors = self._apply(weights, inputs, wanted.shape[1]) - wanted
            kept = trees.select(mask, errors, jnp.zeros_like(errors))
            return jnp.square(kept).sum() / (2 * jnp.maximum(rows.sum(dtype=float), 1))

        gradient = jax.grad(loss)(trained.weights)
        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers
            updates, optimizer = self._optimizer().update(
                gradient, trained.optimizer, trained.weights
            )
        stepped = Trained(optax.apply_updates(trained.weights, updates), optimizer)
        return trees.select(mask.any(), stepped, trained)

    def _optimizer(self) -> optax.GradientTransformation:
        return optax.adamw(self.learning_rate, weight_decay=self.weight_decay)
