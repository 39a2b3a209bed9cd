"""The moves that went badly, as facts of the world: they hold for any goal and any model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import hashing, trees
from cmax_jax._arrays.lanes import map_where, write_if_any
from cmax_jax._arrays.table import Table
from cmax_jax._arrays.types import Flag, PyTree, State
from cmax_jax._search.model import CheckedModel


class Move(NamedTuple):
    """An executed transition."""

    state: State
    action: jax.Array
    next_state: State
    predicted: State = None  # the model's next state, if it is known already
    failed: Flag = False  # it ended the episode


class Verdicts(NamedTuple):
    """The wrong moves so far, beside what new params predict for them."""

    moves: Move  # [room]
    wrong: jax.Array  # bool[room]: still so
    size: jax.Array
    complete: jax.Array


class History(NamedTuple):
    """Failures are never dropped. The list of wrong moves may overflow, and then says so."""

    failures: Table  # bool[A] for each state
    moves: Move  # [room]
    hashes: jax.Array  # int32[room]: of each one's state
    wrong: jax.Array  # bool[room]: under the present params
    size: jax.Array
    complete: jax.Array  # whether `moves` has every wrong move

    @staticmethod
    def room(capacity: int) -> int:
        """How many moves are listed, given the capacity of the agent's tables."""
        return max(1024, capacity // 64)

    @staticmethod
    def empty(model: CheckedModel, start: State, capacity: int) -> "History":
        """Nothing has happened."""
        room, key = History.room(capacity), model.key(start)
        states = min(room, model.num_states or room)
        room = min(room, states * model.num_actions)
        failures = Table.empty(key, jnp.zeros(model.num_actions, bool), None, states)
        zero, no = jnp.int32(0), jnp.bool_(False)
        moves, hashes, wrong = trees.zeros((Move(start, zero, start, None, no), zero, no), room)
        return History(failures, moves, hashes, wrong, zero, ~no)

    def has_failed(self, model: CheckedModel, state: State) -> jax.Array:
        """`bool[A]`: which moves from this very state have ended an episode."""
        return self.failures.read(model.key(state))

    def was_wrong(self, model: CheckedModel, state: State) -> jax.Array:
        """`bool[A]`: which moves from this very state failed or proved wrong."""
        here = trees.same_key(jax.vmap(model.key)(self.moves.state), model.key(state)[None])
        chosen = self.moves.action[:, None] == jnp.arange(model.num_actions, dtype=jnp.int32)[None]
        return (chosen & (here & self.wrong)[:, None]).any(axis=0) | self.has_failed(model, state)

    def with_failure(
        self, model: CheckedModel, move: Move, mask: jax.Array
    ) -> tuple["History", jax.Array]:
        """Notes a move that ended an episode. Also says whether it did not fit."""
        taken = jnp.arange(model.num_actions, dtype=jnp.int32) == move.action
        entry = model.key(move.state), taken | self.has_failed(model, move.state), mask
        failures, full = self.failures.write(*trees.repeat(entry, 1))
        return self._replace(failures=failures), full

    def with_wrong(self, model: CheckedModel, move: Move, mask: jax.Array) -> "History":
        """Lists a wrong move, in place of an earlier outcome of the same move."""
        key, room = model.key(move.state), len(self.wrong)
        rows, hashed = jnp.arange(room, dtype=jnp.int32), hashing.hash_key(key)

        def note(history: History) -> History:
            alike = (history.hashes == hashed) & (history.moves.action == move.action)
            row = jnp.where(alike & (rows < history.size), rows, room).min()
            earlier = model.key(trees.take(history.moves.state, row))
            row = jnp.where((row < room) & trees.same_key(earlier, key), row, history.size)
            entry = move._replace(predicted=None), hashed, jnp.bool_(True)
            moves, hashes, wrong = trees.put(history[1:4], row, entry, mask)
            size = jnp.maximum(history.size, jnp.where(mask & (row < room), row + 1, 0))
            complete = history.complete & ~(mask & (row == room))
            return History(history.failures, moves, hashes, wrong, size, complete)

        return write_if_any(mask, note, self)

    def judged(
        self, model: CheckedModel, params: PyTree, differ: Callable[[State, State], jax.Array]
    ) -> tuple["History", Verdicts]:
        """Compares each listed move with what these params predict."""
        used = jnp.arange(len(self.wrong), dtype=jnp.int32) < self.size
        predicted = map_where(
            lambda p, m: model.step(p, m.state, m.action), params, self.moves, used
        )
        right = jax.vmap(trees.is_finite)(predicted)
        right &= ~jax.vmap(differ)(predicted, self.moves.next_state) & ~jnp.asarray(
            self.moves.failed
        )
        moves, wrong = self.moves._replace(predicted=predicted), used & ~right
        return self._replace(wrong=wrong), Verdicts(moves, wrong, self.size, self.complete)
