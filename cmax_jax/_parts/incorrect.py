"""Sets of moves known to be wrong. A set can keep a note, any pytree, with each move."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.history import Move
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.lanes import fold_blocks
from cmax_jax._arrays.table import Table
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._search.model import CheckedModel


class NotedSet(Protocol):
    """What a response asks of its incorrect set."""

    def init(self, model: CheckedModel, start: State, note: PyTree) -> PyTree:
        """An empty set, for notes like this one."""

    def differ(self, model: CheckedModel, predicted: State, reached: State) -> jax.Array:
        """Whether a prediction counts as wrong."""

    def read(self, model: CheckedModel, store: Any, state: State) -> tuple[jax.Array, PyTree]:
        """Which of a state's A moves are in the set, and their notes."""

    def add(
        self, model: CheckedModel, store: Any, move: Move, note: PyTree, mask: jax.Array
    ) -> tuple[Any, jax.Array]:
        """Adds a move, or replaces its note. Also says whether it did not fit."""

    def map_notes(self, store: Any, change: Callable[[PyTree], PyTree]) -> Any:
        """Changes all the notes at once."""


@dataclasses.dataclass(frozen=True)
class ExactSet:
    """Holds exactly the state-action pairs that were added."""

    capacity: int

    def init(self, model: CheckedModel, start: State, note: PyTree) -> Table:
        """An empty set."""
        blank = trees.zeros((jnp.bool_(False), note), model.num_actions)
        return Table.empty(model.key(start), blank, model.num_states, self.capacity)

    def differ(self, model: CheckedModel, predicted: State, reached: State) -> jax.Array:
        """Any difference counts."""
        return ~trees.same_key(model.key(predicted), model.key(reached))

    def read(self, model: CheckedModel, store: Table, state: State) -> tuple[jax.Array, PyTree]:
        """Which of a state's A moves are in the set, and their notes."""
        return store.read(model.key(state))

    def add(
        self, model: CheckedModel, store: Table, move: Move, note: PyTree, mask: jax.Array
    ) -> tuple[Table, jax.Array]:
        """Adds a move, or replaces its note. Also says whether it did not fit."""
        key = model.key(move.state)
        taken = jnp.arange(model.num_actions, dtype=jnp.int32) == move.action
        entry = trees.repeat((jnp.bool_(True), note), model.num_actions)
        return store.write(
            *trees.repeat((key, trees.select(taken, entry, store.read(key)), mask), 1)
        )

    def map_notes(self, store: Table, change: Callable[[PyTree], PyTree]) -> Table:
        """Changes all the notes at once."""
        return store._replace(rows=(store.rows[0], change(store.rows[1])))


class Spheres(NamedTuple):
    """The spheres of each action."""

    centres: State  # [A, capacity]
    notes: PyTree  # [A, capacity]
    counts: jax.Array  # int32[A]


def euclidean(a: State, b: State) -> jax.Array:
    """The distance over all the numbers of two states."""
    return jnp.sqrt(jnp.square(trees.flatten(a) - trees.flatten(b)).sum())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hyperspheres:
    """Algorithm 3's incorrect set: a wrong move also condemns the same action nearby.

    Attributes:
        radius: δ. A state at most this far from a centre is inside.
        threshold: ξ. A move is wrong if it ends further than this from the prediction.
        metric: `(state, state) -> distance`. Euclidean over all of a state's numbers if omitted.
        capacity: The most spheres for each action.
    """

    radius: Scalar
    threshold: Scalar
    metric: Callable[[State, State], ArrayLike] = euclidean
    capacity: int = 1024

    def __post_init__(self) -> None:
        checks.check_number("radius", self.radius, zero=True)
        checks.check_number("threshold", self.threshold, zero=True)
        checks.check_function("metric", self.metric)
        checks.check_count("capacity", self.capacity)

    def init(self, model: CheckedModel, start: State, note: PyTree) -> Spheres:
        """An empty set."""
        centres, notes = trees.zeros((start, note), model.num_actions, self.capacity)
        return Spheres(centres, notes, jnp.zeros(model.num_actions, jnp.int32))

    def differ(self, model: CheckedModel, predicted: State, reached: State) -> jax.Array:
        """Differences beyond the threshold count."""
        return self.distance(predicted, reached) > self.threshold

    def read(self, model: CheckedModel, store: Spheres, state: State) -> tuple[jax.Array, PyTree]:
        """Which of a state's A moves lie in a sphere, and the note of the nearest."""
        distances, rows = self._nearest(store, state)
        actions = jnp.arange(model.num_actions, dtype=jnp.int32)
        return distances <= self.radius, trees.take(store.notes, (actions, rows))

    def add(
        self, model: CheckedModel, store: Spheres, move: Move, note: PyTree, mask: jax.Array
    ) -> tuple[Spheres, jax.Array]:
        """Adds a sphere, or replaces the note of an equal one. Also says whether it did not fit."""
        distance, row = trees.take(self._nearest(store, move.state), move.action)
        is_new = distance > 0
        row = jnp.where(is_new, store.counts[move.action], row)
        fits = row < self.capacity
        where = (move.action, jnp.where(mask, row, self.capacity))
        centres, notes = jax.tree.map(
            lambda leaf, value: leaf.at[where].set(value, mode="drop"),
            (store.centres, store.notes),
            (move.state, note),
        )
        counts = store.counts.at[move.action].add((mask & fits & is_new).astype(jnp.int32))
        return Spheres(centres, notes, counts), mask & ~fits

    def map_notes(self, store: Spheres, change: Callable[[PyTree], PyTree]) -> Spheres:
        """Changes all the notes at once."""
        return store._replace(notes=change(store.notes))

    def distance(self, a: State, b: State) -> jax.Array:
        """The metric, checked."""
        distance = jnp.asarray(self.metric(a, b), float)
        if distance.shape != ():
            raise ValueError(f"metric must return a scalar, got shape {distance.shape}")
        return distance

    def _nearest(self, store: Spheres, state: State) -> tuple[jax.Array, jax.Array]:
        """For each action, the distance to its nearest centre and that centre's row."""

        def nearer(
            so_far: tuple[jax.Array, jax.Array], cut: Callable[..., Any], rows: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            measure = jax.vmap(jax.vmap(lambda centre: self.distance(state, centre)))
            in_use = rows[None] < store.counts[:, None]
            distances = jnp.where(in_use, measure(cut(store.centres, 1)), jnp.inf)
            distances = jnp.where(jnp.isnan(distances), jnp.inf, distances)
            closest = distances.min(axis=1)
            row = jnp.where(distances == closest[:, None], rows[None], self.capacity).min(axis=1)
            return trees.select(closest < so_far[0], (closest, row), so_far)

        start = jnp.full(store.counts.shape, jnp.inf, float), jnp.zeros_like(store.counts)
        return fold_blocks(nearer, start, store.counts, self.capacity, block=4)
