"""Sets of moves known to be wrong. A set keeps a note, any pytree, with each move."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Lesson
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.lanes import fold_blocks
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.table import Table
from cmax_jax._arrays.types import Flag, PyTree, Scalar, State


@saved_as("members", "notes")
class Marks(NamedTuple):
    """Which of a state's A moves are in a set, and their notes."""

    members: jax.Array
    notes: PyTree


@dataclasses.dataclass(frozen=True)
class ExactSet:
    """Holds exactly the state-action pairs that were added. Other sets have the same methods."""

    def init(self, context: Context, start: State, note: PyTree) -> Any:
        """An empty set, for notes like this one."""
        model = context.model
        blank = trees.zeros(Marks(jnp.bool_(False), note), model.num_actions)
        return Table.empty(model.key(start), blank, model.num_states, context.capacity)

    def read(self, store: Any, context: Context, state: State) -> Marks:
        """The marks of one state."""
        return store.read(context.model.key(state))

    def add(
        self, store: Any, context: Context, move: Lesson, note: PyTree, mask: jax.Array
    ) -> tuple[Any, Flag]:
        """Adds a move, or replaces its note. Also says whether the set was full."""
        key, count = context.model.key(move.state), context.model.num_actions
        taken = jnp.arange(count, dtype=jnp.int32) == move.action
        row = trees.select(
            taken, trees.repeat(Marks(jnp.bool_(True), note), count), store.read(key)
        )
        return store.write(*trees.repeat((key, row, mask), 1))

    def map_notes(self, store: Any, change: Callable[[PyTree], PyTree]) -> Any:
        """Changes all the notes at once."""
        return store._replace(rows=store.rows._replace(notes=change(store.rows.notes)))


@saved_as("centres", "notes", "counts")
class Centres(NamedTuple):
    """The spheres of each action."""

    centres: State  # [A, capacity]
    notes: PyTree  # [A, capacity]
    counts: jax.Array  # int32[A]; past the capacity, new ones have replaced the oldest


def euclidean(a: State, b: State) -> jax.Array:
    """The distance over all the numbers of two states."""
    return jnp.sqrt(jnp.square(trees.flatten(a) - trees.flatten(b)).sum())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Spheres(ExactSet):
    """Algorithm 3's incorrect set: a wrong move also condemns the same action nearby.

    Attributes:
        radius: δ. A state at most this far from a centre is inside.
        metric: `(state, state) -> distance`. Euclidean over all of a state's numbers if omitted.
        capacity: The most spheres for each action.
    """

    radius: Scalar
    metric: Callable[[State, State], ArrayLike] = euclidean
    capacity: int = 1024

    def __post_init__(self) -> None:
        checks.check_number("radius", self.radius, zero=True)
        checks.check_function("metric", self.metric)
        checks.check_count("capacity", self.capacity)

    def init(self, context: Context, start: State, note: PyTree) -> Centres:
        """An empty set."""
        centres, notes = trees.zeros((start, note), context.model.num_actions, self.capacity)
        return Centres(centres, notes, jnp.zeros(context.model.num_actions, jnp.int32))

    def read(self, store: Centres, context: Context, state: State) -> Marks:
        """Which of a state's A moves lie in a sphere, and the note of the nearest."""
        distances, rows = self._nearest(store, state)
        notes = trees.take(store.notes, (jnp.arange(len(rows), dtype=jnp.int32), rows))
        return Marks(distances <= context.faded(self.radius), notes)

    def add(
        self, store: Centres, context: Context, move: Lesson, note: PyTree, mask: jax.Array
    ) -> tuple[Centres, jax.Array]:
        """Adds a sphere, or replaces the note of an equal one. Also says whether it was full."""
        distance, row = trees.take(self._nearest(store, move.state), move.action)
        is_new, count = distance > 0, store.counts[move.action]
        full = mask & is_new & (count >= self.capacity)
        mask &= context.make_room | ~full
        row = jnp.where(mask, jnp.where(is_new, count % self.capacity, row), self.capacity)
        centres, notes = jax.tree.map(
            lambda leaf, value: leaf.at[move.action, row].set(value, mode="drop"),
            (store.centres, store.notes),
            (move.state, note),
        )
        counts = store.counts.at[move.action].add((mask & is_new).astype(jnp.int32))
        return Centres(centres, notes, counts), full

    def map_notes(self, store: Centres, change: Callable[[PyTree], PyTree]) -> Centres:
        """Changes all the notes at once."""
        return store._replace(notes=change(store.notes))

    def distance(self, a: State, b: State) -> jax.Array:
        """The metric, checked."""
        distance = jnp.asarray(self.metric(a, b), float)
        if distance.shape != ():
            raise ValueError(f"metric must return a scalar, got shape {distance.shape}")
        return distance

    def _nearest(self, store: Centres, state: State) -> tuple[jax.Array, jax.Array]:
        """For each action, the distance to its nearest centre and that centre's row."""
        used = jnp.minimum(store.counts, self.capacity)

        def nearer(
            so_far: tuple[jax.Array, jax.Array], cut: Callable[..., Any], rows: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            measure = jax.vmap(jax.vmap(lambda centre: self.distance(state, centre)))
            in_use = rows[None] < used[:, None]
            distances = jnp.where(in_use, measure(cut(store.centres, 1)), jnp.inf)
            distances = jnp.where(jnp.isnan(distances), jnp.inf, distances)
            closest = distances.min(axis=1)
            row = jnp.where(distances == closest[:, None], rows[None], self.capacity).min(axis=1)
            return trees.select(closest < so_far[0], (closest, row), so_far)

        start = jnp.full(used.shape, jnp.inf, float), jnp.zeros_like(used)
        return fold_blocks(nearer, start, used, self.capacity, block=4)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hyperspheres(Spheres):
    """`Spheres` and a `Threshold` with one metric, for the `incorrect` of `cmax` and its kin.

    Attributes:
        threshold: ξ. A move is wrong if it ends further than this from the prediction.
    """

    threshold: Scalar

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_number("threshold", self.threshold, zero=True)
