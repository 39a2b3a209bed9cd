"""The rule for a world that changes: a wrong move is tried again in time."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Lesson
from cmax_jax._arrays import checks
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Flag, PyTree, Scalar, State
from cmax_jax._parts.responses import MAX_PENALTY, OnSet

_TRIES_IF_FORBIDDEN = 8
_MOST_COUNTED = 2**15 - 2


@saved_as("", "failed", "worked")
class Retries(NamedTuple):
    """The wrong moves, and how many later tries have failed and worked."""

    moves: PyTree  # a note is how often the move has gone wrong again, or -1 once it has worked
    failed: jax.Array
    worked: jax.Array


@dataclasses.dataclass(frozen=True)
class Retry(OnSet):
    """Makes a move dearer each time that it goes wrong, and forgives it once it works.

    The agent tries a wrong move again as soon as every other way looks dearer. What earlier rules
    in the chain add to a move is held to the price of one failure, so no guess forbids it for good.

    Attributes:
        penalty: The most that failures add, besides one move's cost for each. If it is `inf`,
            `tries` is 8 unless you give it.
        doubt: What each failure adds, as a multiple of the move's cost. It falls towards 1 in a
            world where later tries mostly work, and rises back where they do not.
        tries: After so many failures in a row, the move is given up until the next goal.
        incorrect: `Spheres`, to treat the same action in states nearby alike.
    """

    penalty: Scalar = 1e9
    doubt: Scalar = 16.0
    tries: int | None = None
    forgives = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_number("penalty", self.penalty, infinite=True, most=MAX_PENALTY)
        checks.check_number("doubt", self.doubt, zero=True, most=MAX_PENALTY)
        if self.tries is not None:
            checks.check_count("tries", self.tries, most=_MOST_COUNTED)
        elif isinstance(self.penalty, float) and math.isinf(self.penalty):
            object.__setattr__(self, "tries", _TRIES_IF_FORBIDDEN)

    def init(self, context: Context, start: State) -> Retries:
        """An empty set."""
        return Retries(self._empty(context, start, jnp.int16(0)), *jnp.zeros(2, float))

    def revise(self, store: Retries, context: Context, state: State, edges: Edges) -> Edges:
        """Prices each move by its failures."""
        known, again = self._marks(store.moves, context, state, edges.successors)
        failures = jnp.where(known, again + 1, 0).astype(float)
        doubt = jnp.minimum((self.doubt + store.failed) / (1 + store.worked), self.doubt)
        spent = edges.model_costs * jnp.maximum(failures, 1)
        # A move that is not available costs inf, and no doubt times that would be NaN.
        price = spent + jnp.where(doubt > 0, jnp.minimum(doubt * spent, self.penalty), 0)
        price = price if self.tries is None else jnp.where(failures < self.tries, price, jnp.inf)
        return edges._replace(costs=jnp.where(failures > 0, price, jnp.minimum(edges.costs, price)))

    def learn(self, store: Retries, context: Context, lesson: Lesson) -> tuple[Retries, Flag]:
        """Counts a failure, or forgives the move."""
        known, again = self._mark_of(store.moves, context, lesson)
        retried = context.active & known & (again >= 0)
        count = jnp.where(retried, jnp.minimum(again + 1, _MOST_COUNTED), 0)
        note = jnp.where(lesson.wrong, count, -1)
        moves, full = self._add(store.moves, context, lesson, note, retried)
        failed, worked = ((retried & how).astype(float) for how in (lesson.wrong, ~lesson.wrong))
        return Retries(moves, store.failed + failed, store.worked + worked), full

    def retarget(self, store: Retries, context: Context, start: State) -> Any:
        """For a new goal, each wrong move has failed just once."""
        return store._replace(moves=self._map_notes(store.moves, lambda n: jnp.minimum(n, 0)))

    def findings(self, store: Retries) -> dict[str, PyTree]:
        """How many later tries have failed and how many have worked, as `retries`."""
        return {"retries": (store.failed, store.worked)}

    def is_wrong(self, store: Retries, context: Context, state: State) -> jax.Array:
        """Which moves have failed, and not worked since."""
        known, again = self._marks(store.moves, context, state)
        return known & (again >= 0)
