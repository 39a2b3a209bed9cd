"""The rules of CMAX, RTAA* and CMAX++. Each keeps a set of the moves that went wrong."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import SAVED_IF_CHANGED, Context
from cmax_jax._agents.protocols import Edges, Lesson, Rule
from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Flag, PyTree, Scalar, State
from cmax_jax._parts.incorrect import ExactSet, Hyperspheres, Marks, Spheres

MAX_PENALTY = 1e12
"""Two float32 hold 48 bits, which leaves room for unit costs beside hundreds of these."""


@saved_as("", "target")
class _Note(NamedTuple):
    own: PyTree
    target: State  # only if moves are proposed, since an action's number then names no one move


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnSet(Rule):
    """A rule whose store is a set of wrong moves, each with a note."""

    incorrect: ExactSet = dataclasses.field(default_factory=ExactSet)
    name = "response"
    masked = True

    def __post_init__(self) -> None:
        if isinstance(self.incorrect, Hyperspheres) or not isinstance(self.incorrect, ExactSet):
            raise TypeError(
                f"incorrect must be Spheres, got {type(self.incorrect).__name__}. "
                "A threshold belongs to the planner's judge"
            )
        object.__setattr__(self, "evicts", isinstance(self.incorrect, Spheres))

    def is_wrong(self, store: Any, context: Context, state: State) -> jax.Array:
        """Which moves are in the set."""
        return self._marks(store, context, state).members

    def _empty(self, context: Context, start: State, note: PyTree) -> PyTree:
        note = _Note(note, start if context.model.proposals else None)
        return self.incorrect.init(context, start, note)

    def _marks(self, store: Any, context: Context, state: State, targets: State = None) -> Marks:
        """A proposed move is in the set only if its target, of `targets[A]`, is as it was."""
        members, notes = self.incorrect.read(store, context, state)
        if context.model.proposals and targets is not None:
            fixed = jnp.arange(len(members), dtype=jnp.int32) < context.model.num_fixed
            members &= fixed | ~jax.vmap(context.differ)(notes.target, targets)
        return Marks(members, notes and notes.own)

    def _mark_of(self, store: Any, context: Context, move: Lesson) -> Marks:
        targets = trees.repeat(move.predicted, context.model.num_actions)
        return trees.take(OnSet._marks(self, store, context, move.state, targets), move.action)

    def _add(
        self, store: Any, context: Context, move: Lesson, note: PyTree, known: Flag = False
    ) -> tuple[Any, Flag]:
        """Notes a move that is wrong, or that is `known` and so has a stale note."""
        note = _Note(note, move.predicted if context.model.proposals else None)
        return self.incorrect.add(store, context, move, note, move.wrong | (known & context.active))

    def _map_notes(self, store: Any, change: Callable[[PyTree], PyTree]) -> Any:
        return self.incorrect.map_notes(store, lambda note: note._replace(own=change(note.own)))


@dataclasses.dataclass(frozen=True)
class Penalize(OnSet):
    """CMAX: leaves the model alone, and makes a wrong move expensive for good.

    Attributes:
        penalty: Its cost, at most 1e12. It should exceed that of any path. `inf` forbids the move.
        incorrect: `Spheres`, to condemn the same action in states nearby too.
    """

    penalty: Scalar = 1e9

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_number("penalty", self.penalty, infinite=True, most=MAX_PENALTY)
        if isinstance(self.penalty, int | float) and float(self.penalty).is_integer():
            object.__setattr__(self, "dearest", self.penalty)

    def init(self, context: Context, start: State) -> PyTree:
        """An empty set."""
        return self._empty(context, start, None)

    def revise(self, store: Any, context: Context, state: State, edges: Edges) -> Edges:
        """The penalty replaces the cost of each available wrong move."""
        known = self._marks(store, context, state, edges.successors).members
        known &= jnp.isfinite(edges.costs)
        return edges._replace(costs=jnp.where(known, jnp.asarray(self.penalty, float), edges.costs))

    def learn(self, store: Any, context: Context, lesson: Lesson) -> tuple[Any, Flag]:
        """Adds a wrong move to the set."""
        return self._add(store, context, lesson, None)


@dataclasses.dataclass(frozen=True)
class Redirect(OnSet):
    """RTAA*: corrects the model with where a wrong move really led, until the agent falls back.

    Attributes:
        dead_ends: Whether a move that went nowhere is corrected too, and so never made again.
        incorrect: `Spheres`, to correct the same action in states nearby too.
    """

    dead_ends: bool = dataclasses.field(default=True, metadata=SAVED_IF_CHANGED)
    name = "redirects"
    dearest = 1

    def init(self, context: Context, start: State) -> PyTree:
        """An empty set, whose notes are states."""
        return self._empty(context, start, start)

    def revise(self, store: Any, context: Context, state: State, edges: Edges) -> Edges:
        """Observed successors replace predicted ones."""
        known, reached = self._marks(store, context, state, edges.successors)
        known &= context.trust == 1
        if not self.dead_ends:
            known &= jax.vmap(context.differ, (None, 0))(state, reached)
        return edges._replace(successors=trees.select(known, reached, edges.successors))

    def learn(self, store: Any, context: Context, lesson: Lesson) -> tuple[Any, Flag]:
        """Notes the state reached."""
        known = self._mark_of(store, context, lesson).members
        return self._add(store, context, lesson, lesson.next_state, known)


@saved_as("high", "low", "reached", "located", "failed")
class Worth(NamedTuple):
    """A wrong move's Q-value, and what it takes to find that again for another goal."""

    high: jax.Array  # -inf until the move is taken on the way to the present goal
    low: jax.Array
    reached: State
    located: jax.Array  # whether `reached` is known; a memory of format 1 did not keep it
    failed: jax.Array


@dataclasses.dataclass(frozen=True)
class Reprice(OnSet):
    """CMAX++: learns what a wrong move is really worth, and plans no further than it."""

    def init(self, context: Context, start: State) -> PyTree:
        """An empty set, whose notes are Q-values."""
        no = jnp.bool_(False)
        return self._empty(context, start, Worth(*wide.widen(0), start, no, no))

    def revise(self, store: Any, context: Context, state: State, edges: Edges) -> Edges:
        """A wrong move becomes a leaf of priority g + Q. Without a Q, it goes where it went."""
        known, worth = self._marks(store, context, state, edges.successors)
        known &= jnp.isfinite(edges.costs)
        priced = known & (worth.high != -jnp.inf)
        moved = known & ~priced & worth.located
        return edges._replace(
            successors=trees.select(moved, worth.reached, edges.successors),
            costs=jnp.where(priced, worth.high, edges.costs),
            remainders=jnp.where(priced, worth.low, edges.remainders),
            to_goal=priced,
        )

    def learn(self, store: Any, context: Context, lesson: Lesson) -> tuple[Any, Flag]:
        """Sets Q to the move's cost plus V of the state reached."""
        failed, known = jnp.asarray(lesson.failed), self._mark_of(store, context, lesson).members
        q = trees.select(failed, wide.widen(jnp.inf), lesson.cost_to_go())
        worth = Worth(*q, lesson.next_state, jnp.bool_(True), failed)
        return self._add(store, context, lesson, worth, known)

    def retarget(self, store: Any, context: Context, start: State) -> Any:
        """Forgets every Q-value but a failure's."""
        return self._map_notes(
            store, lambda worth: worth._replace(high=jnp.where(worth.failed, worth.high, -jnp.inf))
        )
