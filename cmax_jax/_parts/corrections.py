"""Baselines that add a learnt residual to the model's prediction. The model stays cached."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from cmax_jax._agents.algorithm3_replay import Buffer, Replay
from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Lesson, Rule
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Scalar, State
from cmax_jax._parts.network import Network, Trained


def _shift_all(state: State, residual: jax.Array) -> State:
    numbers, restore = ravel_pytree(state)
    return restore(numbers + residual)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Correction(Rule):
    coordinates: Callable[[State], ArrayLike] = trees.flatten
    shift: Callable[[State, jax.Array], State] = _shift_all
    threshold: Scalar = 0.0
    capacity: int = 1024
    name = "correction"
    new_params = "reset"
    masked = True

    def __post_init__(self) -> None:
        checks.check_function("coordinates", self.coordinates)
        checks.check_function("shift", self.shift)
        checks.check_number("threshold", self.threshold, zero=True)
        checks.check_count("capacity", self.capacity)

    def error(self, predicted: State, reached: State) -> jax.Array:
        """The length of a move's residual."""
        return jnp.linalg.norm(self._point(reached) - self._point(predicted))

    def _point(self, state: State) -> jax.Array:
        return checks.checked_vector("coordinates", self.coordinates(state))

    def _sample(self, lesson: Lesson) -> tuple[jax.Array, jax.Array, jax.Array]:
        state, action, reached, predicted = lesson[:4]
        return self._point(state), action, self._point(reached) - self._point(predicted)

    def _blank_sample(self, start: State) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self._point(start), jnp.int32(0), self._point(start)

    def _shifted(self, edges: Edges, residuals: jax.Array) -> Edges:
        def shift(state: State, residual: jax.Array) -> State:
            return trees.conform("shift's result", self.shift(state, residual), state)

        return edges._replace(successors=jax.vmap(shift)(edges.successors, residuals))


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeighborCorrection(_Correction):
    """The paper's Model KNN: the mean residual of the same action in states nearby.

    Attributes:
        radius: How near, by Euclidean distance of coordinates.
        coordinates: `(state) -> float[D]`, in which residuals are measured. All of the state's
            numbers if omitted.
        shift: `(predicted state, residual[D]) -> state`. Plain addition if omitted.
        threshold: A residual longer than this is reported as a wrong move by `rtaa`.
        capacity: The most moves remembered.
    """

    radius: Scalar

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_number("radius", self.radius, zero=True)

    def init(self, context: Context, start: State) -> Buffer:
        """No moves yet."""
        return Buffer(trees.zeros(self._blank_sample(start), self.capacity), jnp.int32(0))

    def revise(self, store: Buffer, context: Context, state: State, edges: Edges) -> Edges:
        """Shifts each successor by its mean residual."""
        points, actions, residuals = store.items
        squared = sum(jnp.square(a - b) for a, b in zip(self._point(state), points.T, strict=True))
        near = jnp.asarray(squared <= self.radius**2, float)
        used = jnp.arange(self.capacity, dtype=jnp.int32) < store.added
        of_action = jax.nn.one_hot(
            jnp.where(used, actions, -1), context.model.num_actions, dtype=float
        )
        counted = jnp.pad(residuals, ((0, 0), (0, 1)), constant_values=1)
        sums = jnp.tensordot(near, of_action[..., None] * counted[:, None], 1, precision="highest")
        return self._shifted(edges, sums[:, :-1] / jnp.maximum(sums[:, -1:], 1))

    def learn(self, store: Buffer, context: Context, lesson: Lesson) -> tuple[Buffer, jax.Array]:
        """Remembers the move, right or wrong."""
        fits = store.added < self.capacity
        items = trees.put(store.items, store.added, self._sample(lesson), context.active & fits)
        return Buffer(
            items, store.added + (context.active & fits).astype(jnp.int32)
        ), context.active & ~fits


@saved_as("network", "buffer")
class _Fitted(NamedTuple):
    network: Trained
    buffer: Buffer


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkCorrection(_Correction):
    """The paper's Model NN: a network from the coordinates and the action to the residual.

    Attributes:
        network: Its size and training.
        input_scale: Coordinates are divided by this.
        output_scale: The size of a typical residual.
        updates: Gradient steps after each move.
        batch_size: The moves in each.
        coordinates, shift, threshold: As for `NeighborCorrection`.
        capacity: Batches are drawn from this many latest moves.
    """

    network: Network = dataclasses.field(default_factory=lambda: Network(hidden=(32, 32)))
    input_scale: Scalar = 1.0
    output_scale: Scalar = 1.0
    updates: int = 5
    batch_size: int = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_instance("network", self.network, Network)
        checks.check_number("input_scale", self.input_scale)
        checks.check_number("output_scale", self.output_scale)
        self._replay()

    def init(self, context: Context, start: State) -> _Fitted:
        """A residual of zero."""
        point, action, _ = sample = self._blank_sample(start)
        key = jax.random.fold_in(context.key, 1)  # not the value network's weights
        network = self.network._fresh(key, self._inputs(context, point, action), len(point))
        return _Fitted(network, self._replay().init(sample))

    def revise(self, store: _Fitted, context: Context, state: State, edges: Edges) -> Edges:
        """Shifts each successor by the network's residual."""
        point, actions = self._point(state), jnp.arange(context.model.num_actions, dtype=jnp.int32)
        inputs = jax.vmap(lambda action: self._inputs(context, point, action))(actions)
        residuals = self.network._apply(store.network.weights, inputs, len(point))
        return self._shifted(edges, self.output_scale * residuals)

    def learn(self, store: _Fitted, context: Context, lesson: Lesson) -> tuple[_Fitted, bool]:
        """Remembers the move, and trains."""

        def train(network: Trained, context: Context, goals: Any, batch: Any) -> Trained:
            points, actions, residuals = batch
            inputs = jax.vmap(lambda *pair: self._inputs(context, *pair))(points, actions)
            active = jnp.broadcast_to(context.active, actions.shape)
            return self.network._descend(network, inputs, residuals / self.output_scale, active)

        replay = self._replay()
        buffer = replay.remember(store.buffer, self._sample(lesson), context.active)
        context = context._replace(key=jax.random.fold_in(context.key, 1), goal=None)
        return _Fitted(replay.run(buffer, context, train, store.network), buffer), False

    def _replay(self) -> Replay:
        return Replay(updates=self.updates, batch_size=self.batch_size, capacity=self.capacity)

    def _inputs(self, context: Context, point: jax.Array, action: jax.Array) -> jax.Array:
        chosen = jax.nn.one_hot(action, context.model.num_actions, dtype=float)
        return jnp.concatenate([point / self.input_scale, chosen])
