"""Parts that users wrote for `cmax` and its kin, before there were judges and rules.

These protocols stay working. New parts are simpler to write as a `Judge`, a `Rule` or `Values`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.chain import masked
from cmax_jax._agents.history import History
from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Judge, Lesson, Rule, Targets, Values
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import Flag, PyTree, State
from cmax_jax._parts.incorrect import ExactSet, Marks, Spheres


class PlainValues(Protocol):
    """A cost-to-go, for `values=`. Its data is a pytree of arrays, the `store`."""

    def init(self, key: jax.Array, start: State, goal: PyTree) -> PyTree:
        """The store before anything is learnt. `retarget` calls it again."""

    def read(self, store: Any, goal: PyTree, state: State) -> ArrayLike:
        """The cost-to-go of one state, in place of the model's heuristic."""

    def update(
        self, store: Any, goals: PyTree, states: State, targets: jax.Array, mask: jax.Array
    ) -> tuple[Any, ArrayLike]:
        """The store after a search or a batch of replay, and whether it ran out of room.

        The other arguments have a row for each closed state. Rows outside `mask` hold no data.
        """


class IncorrectSet(Protocol):
    """A set of wrong moves, for `incorrect=`. Its data is a pytree, the `store`."""

    def init(self, start: State) -> PyTree:
        """The empty set."""

    def differ(self, predicted: State, reached: State) -> ArrayLike:
        """Whether a move that ended so is wrong."""

    def add(self, store: Any, state: State, action: jax.Array) -> tuple[Any, ArrayLike]:
        """The set with one more wrong move, and whether it ran out of room."""

    def contains(self, store: Any, state: State, action: jax.Array) -> ArrayLike:
        """Whether a move is to be taken for wrong."""


class Belief(Protocol):
    """Conclusions about the world, for `belief=`. They hold for any goal and params."""

    def init(self, start: State) -> PyTree:
        """The store before any move."""

    def learn(
        self, store: Any, state: State, action: jax.Array, next_state: State, wrong: jax.Array
    ) -> Any:
        """The store after a move, whether it went right or wrong."""

    def surcharge(self, store: Any, state: State, action: jax.Array, successor: State) -> ArrayLike:
        """What to add to the cost of a move that the search considers. Zero or more."""


def adapted_values(part: Any) -> Values:
    """`values=` as the planner wants it."""
    _check("values", part, PlainValues, "CellValues, KernelValues, MLPValues", "Values")
    return OwnValues(part)


def adapted_set(part: Any) -> tuple[Judge, ExactSet]:
    """`incorrect=` as the planner wants it."""
    _check("incorrect", part, IncorrectSet, "Hyperspheres", "IncorrectSet")
    return OwnJudge(part), OwnSet(part)


def adapted_belief(part: Any) -> Rule:
    """`belief=` as the planner wants it."""
    _check("belief", part, Belief, "Occupancy", "Belief")
    return OwnBelief(part)


def _check(name: str, part: Any, protocol: type, kinds: str, label: str) -> None:
    if isinstance(part, type):
        raise TypeError(f"{name} must be an instance, got the class {part.__name__}")
    methods = [method for method in vars(protocol) if not method.startswith("_")]
    missing = [method for method in methods if not callable(getattr(part, method, None))]
    if missing or type(part).__module__.startswith("cmax_jax."):
        lack = f", which has no {missing[0]}" if missing else ""
        raise TypeError(
            f"{name} must be {kinds} or meet the protocol {label}, got {type(part).__name__}{lack}"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class OwnValues(Values):
    """A user's `PlainValues`."""

    own: PlainValues
    sees_goal = True

    def init(self, context: Context, start: State) -> PyTree:
        """Its store."""
        store = self.own.init(context.key, start, context.goal)
        return trees.as_arrays("values.init's result", store)

    def estimate(self, store: Any, context: Context, state: State) -> jax.Array:
        """Its cost-to-go."""
        value = self.own.read(store, context.goal, state)
        return checks.checked_scalar("values.read's result", value, float)

    def improve(self, store: Any, context: Context, targets: Targets) -> tuple[Any, Flag]:
        """Hands it all the closed lists as one."""
        goals = trees.repeat_each(targets.goals, targets.mask.shape[1])
        values = jnp.where(targets.mask, targets.values, 0)
        rows = goals, *trees.merge_leading((targets.states, values, targets.mask))
        update = masked("values.update", lambda store, _: self.own.update(store, *rows))
        return update(store, context._replace(active=targets.mask.any()))


@dataclasses.dataclass(frozen=True, eq=False)
class OwnJudge(Judge):
    """What a user's `IncorrectSet` takes for wrong."""

    own: IncorrectSet

    def differ(self, predicted: State, reached: State) -> jax.Array:
        """As it has it."""
        wrong = self.own.differ(predicted, reached)
        return checks.checked_scalar("incorrect.differ's result", wrong, bool)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnSet(ExactSet):
    """A user's `IncorrectSet`. A move in it takes the note of the nearest that was added."""

    own: IncorrectSet

    def init(self, context: Context, start: State, note: PyTree) -> PyTree:
        """Its store, and room for notes if there are any."""
        own = trees.as_arrays("incorrect.init's result", self.own.init(start))
        return own, _notes(context).init(context, start, note) if jax.tree.leaves(note) else note

    def read(self, store: Any, context: Context, state: State) -> Marks:
        """Which of a state's A moves it contains, and their notes."""

        def contains(action: jax.Array) -> jax.Array:
            inside = self.own.contains(store[0], state, action)
            return checks.checked_scalar("incorrect.contains's result", inside, bool)

        known = jax.vmap(contains)(jnp.arange(context.model.num_actions, dtype=jnp.int32))
        if not jax.tree.leaves(store[1]):
            return Marks(known, store[1])
        # It may condemn an action that was never taken. Nothing is known of that one's worth.
        notes = _notes(context).read(store[1], context, state).notes
        return Marks(known & (store[1].counts > 0), notes)

    def add(
        self, store: Any, context: Context, move: Lesson, note: PyTree, mask: jax.Array
    ) -> tuple[Any, Flag]:
        """Adds a move. Also says whether it did not fit."""
        add = masked("incorrect.add", lambda own, _: self.own.add(own, move.state, move.action))
        own, full = add(store[0], context._replace(active=mask))
        if not jax.tree.leaves(note):
            return (own, note), full
        notes, no_room = _notes(context).add(store[1], context, move, note, mask)
        return (own, notes), full | no_room

    def map_notes(self, store: Any, change: Callable[[PyTree], PyTree]) -> Any:
        """Changes all the notes at once."""
        return store[0], store[1]._replace(notes=change(store[1].notes))


def _notes(context: Context) -> Spheres:
    return Spheres(radius=0, capacity=History.room(context.capacity))


@dataclasses.dataclass(frozen=True, eq=False)
class OwnBelief(Rule):
    """A user's `Belief`."""

    own: Belief
    name = "belief"
    new_params = "keep"

    def init(self, context: Context, start: State) -> PyTree:
        """Its store."""
        return self.own.init(start)

    def revise(self, store: Any, context: Context, state: State, edges: Edges) -> Edges:
        """Adds its surcharge."""

        def surcharge(action: jax.Array, successor: State) -> jax.Array:
            charge = self.own.surcharge(store, state, action, successor)
            return jnp.maximum(checks.checked_scalar("belief.surcharge's result", charge, float), 0)

        actions = jnp.arange(len(edges.costs), dtype=jnp.int32)
        return edges._replace(costs=edges.costs + jax.vmap(surcharge)(actions, edges.successors))

    def learn(self, store: Any, context: Context, lesson: Lesson) -> tuple[Any, bool]:
        """Shows it a move."""
        move = lesson.state, lesson.action, lesson.next_state
        return self.own.learn(store, *move, lesson.wrong), False

    def findings(self, store: Any) -> dict[str, PyTree]:
        """Its store, for a guide."""
        return {"belief": store}
