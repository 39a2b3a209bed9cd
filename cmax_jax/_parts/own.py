"""Users' own parts: the protocols, in plain arrays, and how the planner uses them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.history import Move
from cmax_jax._agents.parts import Targets
from cmax_jax._agents.policy import Context
from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.lanes import write_if_any
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._parts.incorrect import Hyperspheres
from cmax_jax._search.model import CheckedModel


class Values(Protocol):
    """A cost-to-go of your own, for `values=`. Its data is a pytree of arrays, the `store`."""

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
    """A set of wrong moves of your own, for `incorrect=`. Its data is a pytree, the `store`."""

    def init(self, start: State) -> PyTree:
        """The empty set."""

    def differ(self, predicted: State, reached: State) -> ArrayLike:
        """Whether a move that ended so is wrong."""

    def add(self, store: Any, state: State, action: jax.Array) -> tuple[Any, ArrayLike]:
        """The set with one more wrong move, and whether it ran out of room."""

    def contains(self, store: Any, state: State, action: jax.Array) -> ArrayLike:
        """Whether a move is to be taken for wrong."""


class Belief(Protocol):
    """Your own conclusions about the world, for `belief=`. They hold for any goal and params.

    It may also have `refitted(store, states, actions, count)`, which is given a saved store whose
    arrays have other shapes, with the `count` wrong moves so far, and returns one that fits.
    """

    def init(self, start: State) -> PyTree:
        """The store before any move."""

    def learn(
        self, store: Any, state: State, action: jax.Array, next_state: State, wrong: jax.Array
    ) -> Any:
        """The store after a move, whether it went right or wrong."""

    def surcharge(self, store: Any, state: State, action: jax.Array, successor: State) -> ArrayLike:
        """What to add to the cost of a move that the search considers. Zero or more."""


def check_protocol(name: str, part: Any, protocol: type, *others: type) -> None:
    """Requires an object with the protocol's methods."""
    if isinstance(part, type):
        raise TypeError(f"{name} must be an instance, got the class {part.__name__}")
    methods = [method for method in vars(protocol) if not method.startswith("_")]
    missing = [method for method in methods if not callable(getattr(part, method, None))]
    if missing or type(part).__module__.startswith("cmax_jax."):
        kinds = ", ".join(kind.__name__ for kind in others)
        lack = f", which has no {missing[0]}" if missing else ""
        raise TypeError(
            f"{name} must be {kinds} or meet the protocol {protocol.__name__}, "
            f"got {type(part).__name__}{lack}"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class OwnValues:
    """A user's `Values`."""

    own: Values
    is_table = True

    def init(self, model: CheckedModel, context: Context, start: State) -> PyTree:
        """Its store."""
        return trees.as_arrays(
            "values.init's result", self.own.init(context.key, start, context.goal)
        )

    def read(self, model: CheckedModel, store: Any, goal: PyTree, state: State) -> Wide:
        """Its cost-to-go."""
        value = self.own.read(store, goal, state)
        return wide.widen(checks.checked_scalar("values.read's result", value, float))

    def update(self, model: CheckedModel, store: Any, targets: Targets) -> tuple[Any, jax.Array]:
        """Hands it all the closed lists as one."""
        goals = trees.repeat_each(targets.goals, targets.mask.shape[1])
        values = jnp.where(targets.mask, targets.values.high, 0)
        rows = goals, *trees.merge_leading((targets.states, values, targets.mask))
        return _changed("values.update", targets.mask.any(), self.own.update, store, *rows)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnSet:
    """A user's `IncorrectSet`. A move in it takes the note of the nearest that was added."""

    own: IncorrectSet
    capacity: int

    @property
    def _notes(self) -> Hyperspheres:
        return Hyperspheres(radius=0, threshold=0, capacity=self.capacity)

    def init(self, model: CheckedModel, start: State, note: PyTree) -> PyTree:
        """Its store, and room for notes if there are any."""
        notes = None if note is None else self._notes.init(model, start, note)
        return trees.as_arrays("incorrect.init's result", self.own.init(start)), notes

    def differ(self, model: CheckedModel, predicted: State, reached: State) -> jax.Array:
        """As it has it."""
        wrong = self.own.differ(predicted, reached)
        return checks.checked_scalar("incorrect.differ's result", wrong, bool)

    def read(self, model: CheckedModel, store: Any, state: State) -> tuple[jax.Array, PyTree]:
        """Which of a state's A moves it contains, and their notes."""

        def contains(own: Any, state: State, action: jax.Array) -> jax.Array:
            inside = self.own.contains(own, state, action)
            return checks.checked_scalar("incorrect.contains's result", inside, bool)

        known = model.each_action(contains, store[0], state)
        if store[1] is None:
            return known, None
        # It may condemn an action that was never taken. Nothing is known of that one's worth.
        return known & (store[1].counts > 0), self._notes.read(model, store[1], state)[1]

    def add(
        self, model: CheckedModel, store: Any, move: Move, note: PyTree, mask: jax.Array
    ) -> tuple[Any, jax.Array]:
        """Adds a move. Also says whether it did not fit."""
        own, full = _changed("incorrect.add", mask, self.own.add, store[0], move.state, move.action)
        if note is None:
            return (own, None), full
        notes, no_room = self._notes.add(model, store[1], move, note, mask)
        return (own, notes), full | no_room

    def map_notes(self, store: Any, change: Callable[[PyTree], PyTree]) -> Any:
        """Changes all the notes at once."""
        return store[0], self._notes.map_notes(store[1], change)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnBelief:
    """A user's `Belief`."""

    own: Belief

    def init(self, start: State) -> PyTree:
        """Its store."""
        return trees.as_arrays("belief.init's result", self.own.init(start))

    def surcharge(self, store: Any, state: State, action: jax.Array, successor: State) -> jax.Array:
        """Its surcharge."""
        charge = self.own.surcharge(store, state, action, successor)
        return jnp.maximum(checks.checked_scalar("belief.surcharge's result", charge, float), 0)

    def learn(self, store: Any, move: Move, wrong: jax.Array, active: jax.Array) -> Any:
        """Shows it a move."""

        def learn(store: Any) -> tuple[Any, bool]:
            return self.own.learn(store, move.state, move.action, move.next_state, wrong), False

        return _changed("belief.learn", active, learn, store)[0]


def _changed(
    name: str, wanted: jax.Array, change: Callable[..., Any], store: Any, *arguments: Any
) -> tuple[Any, jax.Array]:
    """`change(store, *arguments)` if it is wanted, so that a user's part needs no masks."""

    def update(old: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        result = change(old[0], *arguments)
        if type(result) is not tuple or len(result) != 2:
            raise TypeError(f"{name} must return a pair: (store, full)")
        store = trees.conform(f"{name}'s store", result[0], old[0], "that of init")
        full = checks.checked_scalar(f"{name}'s full", result[1], bool)
        return trees.select(wanted, (store, full), old)

    return write_if_any(wanted, update, (store, jnp.bool_(False)))
