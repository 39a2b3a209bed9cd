"""The incorrect set and the barriers, for moves that are controls and not numbered actions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Lesson
from cmax_jax._arrays import trees
from cmax_jax._arrays.lanes import fold_blocks
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._parts.barriers import Balls, Barriers
from cmax_jax._parts.incorrect import ExactSet, Marks

CAPACITY = 256
"""The most spheres, and the most barriers. New ones then replace the oldest."""


@saved_as("states", "controls", "added")
class WrongMoves(NamedTuple):
    """A ring of the centres of spheres, as vectors."""

    states: jax.Array  # float[D, CAPACITY]
    controls: jax.Array  # float[M, CAPACITY]
    added: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class ControlSpheres(ExactSet):
    """A wrong move condemns like controls in like states. It keeps no notes.

    Attributes:
        state_vector: `(state) -> float[D]`.
        radius: States are alike if their vectors are within this in every coordinate.
        control_vector: `(control) -> float[M]`. Controls are alike within 1.
        controls: Those of the search's actions.
    """

    state_vector: Callable[[State], jax.Array]
    radius: Scalar
    control_vector: Callable[[jax.Array], jax.Array]
    controls: jax.Array

    def init(self, context: Context, start: State, note: PyTree) -> WrongMoves:
        """An empty set."""
        vectors = self.state_vector(start), self.control_vector(self.controls[0])
        states, controls = (jnp.zeros((len(vector), CAPACITY), float) for vector in vectors)
        return WrongMoves(states, controls, jnp.int32(0))

    def read(self, store: WrongMoves, context: Context, state: State) -> Marks:
        """Which of the search's moves from a state lie in a sphere."""
        here, controls = self.state_vector(state), jax.vmap(self.control_vector)(self.controls)
        used = jnp.minimum(store.added, CAPACITY)

        def inside(so_far: jax.Array, cut: Callable[..., Any], rows: jax.Array) -> jax.Array:
            near = rows < used
            for own, theirs in zip(here, cut(store.states, 1), strict=True):
                near &= jnp.abs(theirs - own) <= self.radius
            alike = near[None]
            for own, theirs in zip(controls.T, cut(store.controls, 1), strict=True):
                alike &= jnp.abs(theirs[None] - own[:, None]) <= 1
            return so_far | alike.any(axis=1)

        return Marks(fold_blocks(inside, jnp.zeros(len(controls), bool), used, CAPACITY, 8), None)

    def add(
        self, store: WrongMoves, context: Context, move: Lesson, note: PyTree, mask: jax.Array
    ) -> tuple[WrongMoves, jax.Array]:
        """Adds a sphere. Also says whether it replaced the oldest."""
        column = jnp.where(mask, store.added % CAPACITY, CAPACITY)
        states = store.states.at[:, column].set(self.state_vector(move.state), mode="drop")
        controls = store.controls.at[:, column].set(self.control_vector(move.control), mode="drop")
        added = store.added + mask.astype(jnp.int32)
        return WrongMoves(states, controls, added), mask & (added > CAPACITY)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BarriersAhead(Barriers):
    """Barriers whose centres lie a whole move beyond the robot, in the direction that it missed.

    A slow body, or one with momentum, misses by so little that it would be at the centre itself.

    Attributes:
        onwards: `(state, control) -> state`, by which a lost velocity shows as a lost distance.
        ahead: The length of a move.
    """

    onwards: Callable[[State, jax.Array], State]
    ahead: Scalar

    def learn(self, store: Balls, context: Context, lesson: Lesson) -> tuple[Balls, jax.Array]:
        """Adds the ball of a wrong move."""
        reached = trees.select(lesson.failed, lesson.state, lesson.next_state)
        aimed, come = (
            self._positions(self.onwards(each, lesson.control))
            for each in (lesson.predicted, reached)
        )
        miss = jnp.sqrt(jnp.square(aimed - come).sum(axis=1))
        centres = self._positions(reached) + self.ahead * (aimed - come) / miss[:, None]
        return self._with_ball(store, context, centres, lesson.wrong & (miss > self.threshold))
