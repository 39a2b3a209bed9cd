"""Responses to a wrong move that rest on an incorrect set."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.parts import Edges, Surprise
from cmax_jax._agents.policy import Context
from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._parts.incorrect import NotedSet
from cmax_jax._search.model import CheckedModel


@dataclasses.dataclass(frozen=True)
class _OnIncorrectSet:
    incorrect: NotedSet
    holds_predictions = False

    def differ(self, model: CheckedModel, predicted: State, reached: State) -> jax.Array:
        """As the set has it."""
        return self.incorrect.differ(model, predicted, reached)

    def is_wrong(self, model: CheckedModel, store: Any, state: State) -> jax.Array:
        """Which moves are in the set."""
        return self.incorrect.read(model, store, state)[0]

    def retarget(self, store: Any) -> Any:
        """The set holds for any goal."""
        return store

    def _renote(
        self, model: CheckedModel, store: Any, context: Context, surprise: Surprise, note: PyTree
    ) -> tuple[Any, jax.Array]:
        """Notes a move that is wrong now, or is in the set already and so has a stale note."""
        known = self.is_wrong(model, store, surprise.move.state)[surprise.move.action]
        mask = surprise.wrong | (known & context.active)
        return self.incorrect.add(model, store, surprise.move, note, mask)


@dataclasses.dataclass(frozen=True)
class Penalize(_OnIncorrectSet):
    """CMAX: leave the model alone, and make the move expensive."""

    penalty: Scalar

    def init(self, model: CheckedModel, context: Context, start: State) -> PyTree:
        """An empty set."""
        return self.incorrect.init(model, start, None)

    def revise(self, model: CheckedModel, store: Any, state: State, edges: Edges) -> Edges:
        """The penalty replaces the cost of each available wrong move."""
        known, _ = self.incorrect.read(model, store, state)
        known &= jnp.isfinite(edges.costs.high)
        return edges._replace(costs=trees.select(known, wide.widen(self.penalty), edges.costs))

    def learn(
        self, model: CheckedModel, store: Any, context: Context, surprise: Surprise
    ) -> tuple[Any, jax.Array]:
        """Adds a wrong move to the set."""
        return self.incorrect.add(model, store, surprise.move, None, surprise.wrong)


@dataclasses.dataclass(frozen=True)
class Redirect(_OnIncorrectSet):
    """RTAA*: correct the model with where the move really led."""

    def init(self, model: CheckedModel, context: Context, start: State) -> PyTree:
        """An empty set, whose notes are states."""
        return self.incorrect.init(model, start, start)

    def revise(self, model: CheckedModel, store: Any, state: State, edges: Edges) -> Edges:
        """Observed successors replace predicted ones."""
        known, reached = self.incorrect.read(model, store, state)
        return edges._replace(successors=trees.select(known, reached, edges.successors))

    def learn(
        self, model: CheckedModel, store: Any, context: Context, surprise: Surprise
    ) -> tuple[Any, jax.Array]:
        """Notes the state reached."""
        return self._renote(model, store, context, surprise, surprise.move.next_state)


class Worth(NamedTuple):
    """A wrong move's Q-value, and what it takes to find that again for another goal."""

    high: jax.Array  # -inf until the move is taken on the way to the present goal
    low: jax.Array
    reached: State
    located: jax.Array  # whether `reached` is known; a memory of format 1 did not keep it
    failed: jax.Array


@dataclasses.dataclass(frozen=True)
class Reprice(_OnIncorrectSet):
    """CMAX++: learn what the move is really worth, and plan no further than it."""

    def init(self, model: CheckedModel, context: Context, start: State) -> PyTree:
        """An empty set, whose notes are Q-values."""
        no = jnp.bool_(False)
        return self.incorrect.init(model, start, Worth(*wide.widen(0), start, no, no))

    def revise(self, model: CheckedModel, store: Any, state: State, edges: Edges) -> Edges:
        """A wrong move becomes a leaf of priority g + Q. Without a Q, it goes where it went."""
        known, worth = self.incorrect.read(model, store, state)
        known &= jnp.isfinite(edges.costs.high)
        priced = known & (worth.high != -jnp.inf)
        return Edges(
            trees.select(known & ~priced & worth.located, worth.reached, edges.successors),
            trees.select(priced, wide.Wide(worth.high, worth.low), edges.costs),
            to_goal=priced,
        )

    def learn(
        self, model: CheckedModel, store: Any, context: Context, surprise: Surprise
    ) -> tuple[Any, jax.Array]:
        """Sets Q to the move's cost plus V of the state reached."""
        move, failed = surprise.move, jnp.asarray(surprise.move.failed)
        q = trees.select(failed, wide.widen(jnp.inf), surprise.cost_to_go())
        worth = Worth(*q, move.next_state, jnp.bool_(True), failed)
        return self._renote(model, store, context, surprise, worth)

    def retarget(self, store: Any) -> Any:
        """Forgets every Q-value but a failure's."""
        return self.incorrect.map_notes(
            store, lambda worth: worth._replace(high=jnp.where(worth.failed, worth.high, -jnp.inf))
        )
