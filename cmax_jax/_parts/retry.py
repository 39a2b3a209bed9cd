"""The rule for a world that changes: a wrong move is tried again in time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Lesson
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Flag, PyTree, Scalar, State
from cmax_jax._parts.responses import OnSet


@saved_as("", "failed", "worked")
class Retries(NamedTuple):
    """The wrong moves, and how the second tries have gone."""

    moves: PyTree  # a note is how often the move has failed again, or -1 once it has worked
    failed: jax.Array
    worked: jax.Array


@dataclasses.dataclass(frozen=True)
class Retry(OnSet):
    penalty: Scalar = 1e9
    first: Scalar = 1.0
    tries: int = 0
    most: Scalar = 16.0
    growth: Scalar = 2.0
    rate: Scalar = 1.0
    forgives = True

    def init(self, context: Context, start: State) -> Retries:
        zero = jnp.zeros((), float)
        return Retries(self._empty(context, start, jnp.int32(0)), zero, zero)

    def revise(self, store: Retries, context: Context, state: State, edges: Edges) -> Edges:
        known, again = self._marks(store.moves, context, state, edges.successors)
        failures = jnp.where(known, again + 1, 0).astype(float)
        doubt = jnp.minimum((self.first + self.rate * store.failed) / (1 + store.worked), self.most)
        wait = doubt * self.growth ** jnp.clip(failures - 1, 0, 40)
        price = edges.model_costs * jnp.maximum(failures, 1) + jnp.minimum(
            edges.model_costs * wait, self.penalty
        )
        price = jnp.where((self.tries > 0) & (failures >= self.tries), jnp.inf, price)
        return edges._replace(costs=jnp.where(failures > 0, price, jnp.minimum(edges.costs, price)))

    def learn(self, store: Retries, context: Context, lesson: Lesson) -> tuple[Retries, Flag]:
        known, again = self._mark_of(store.moves, context, lesson)
        retried = context.active & known & (again >= 0)
        note = jnp.where(lesson.wrong, jnp.where(retried, again + 1, 0), -1)
        moves, full = self._add(store.moves, context, lesson, note, retried)
        failed, worked = (
            (retried & lesson.wrong).astype(float),
            (retried & ~lesson.wrong).astype(float),
        )
        return Retries(moves, store.failed + failed, store.worked + worked), full

    def retarget(self, store: Retries, context: Context, start: State) -> Retries:
        return store._replace(
            moves=self._map_notes(store.moves, lambda again: jnp.minimum(again, 0))
        )

    def is_wrong(self, store: Retries, context: Context, state: State) -> jax.Array:
        known, again = self._marks(store.moves, context, state)
        return known & (again >= 0)
