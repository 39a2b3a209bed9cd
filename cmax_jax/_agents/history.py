"""The moves that went badly, as facts of the world: they hold for any goal and any model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import hashing, trees
from cmax_jax._arrays.lanes import map_where, write_if_any
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.table import Table
from cmax_jax._arrays.types import Flag, PyTree, State
from cmax_jax._search.model import CheckedModel


@saved_as("state", "action", "next_state", "predicted", "failed", "contact", "control")
class Move(NamedTuple):
    """An executed transition."""

    state: State
    action: jax.Array
    next_state: State
    predicted: State = None  # the model's next state, if it is known already
    failed: Flag = False  # it ended the episode
    contact: PyTree = None  # what the robot felt, for a model that has `no_contact`
    control: PyTree = None  # for a continuous system, whose `action` names no one move


class Verdicts(NamedTuple):
    """The wrong moves so far, beside what the present params predict for them."""

    moves: Move  # [room]
    wrong: jax.Array  # bool[room]: still so
    size: jax.Array
    complete: jax.Array
    new_params: bool = True  # otherwise the user has asked to forget the rest


@saved_as("failures", "moves", "hashes", "wrong", "times", "size", "complete")
class History(NamedTuple):
    """Failures are never dropped. A full list of wrong moves drops its oldest, and says so."""

    failures: Table  # bool[A] for each state, and a row for each proposed target that failed
    moves: Move  # [room]
    hashes: jax.Array  # int32[room]: of each one's state
    wrong: jax.Array  # bool[room]: under the present params
    times: jax.Array  # int32[room]: how many moves came before each, or -1 for a vacant row
    size: jax.Array  # no later row was ever used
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
        target = start if model.proposals else None
        move = Move(start, zero, start, target, no, model.no_contact, model.no_control)
        moves, hashes, wrong = trees.zeros((move, zero, no), room)
        return History(failures, moves, hashes, wrong, hashes - 1, zero, ~no)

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
        """Notes a move that ended an episode. Also says whether it did not fit.

        The number of a proposed move names no one move, so its target is noted, if that is known.
        """
        key, action = model.key(move.state), move.action
        if model.proposals and move.predicted is not None:
            proposed = action >= model.num_fixed
            key = jnp.where(proposed, _pair_key(model, move.state, move.predicted), key)
            action = jnp.where(proposed, model.num_actions - 1, action)
        elif model.proposals:
            mask &= action < model.num_fixed
        taken = jnp.arange(model.num_actions, dtype=jnp.int32) == action
        entry = key, taken | self.failures.read(key), mask
        failures, full = self.failures.write(*trees.repeat(entry, 1))
        return self._replace(failures=failures), full

    def has_failed_target(self, model: CheckedModel, state: State, target: State) -> jax.Array:
        """Whether a proposed move from this very state to this very target has ended an episode."""
        return self.failures.read(_pair_key(model, state, target))[-1]

    def with_outcome(
        self, model: CheckedModel, move: Move, time: jax.Array, wrong: jax.Array, right: Flag
    ) -> "History":
        """Lists a `wrong` move in place of its earlier outcome, and strikes out a `right` one."""
        key, room = model.key(move.state), len(self.wrong)
        rows, hashed = jnp.arange(room, dtype=jnp.int32), hashing.hash_key(key)
        move = move if model.proposals else move._replace(predicted=None)

        def note(old: History) -> History:
            alike = (old.hashes == hashed) & (old.moves.action == move.action) & (old.times >= 0)
            if model.proposals:  # a failed target is never proposed again, so this is another one
                alike &= ~(old.moves.failed & (move.action >= model.num_fixed))
            if move.control is not None:
                alike &= (old.moves.control == move.control[None]).reshape(room, -1).all(axis=1)
            row = jnp.where(alike, rows, room).min()
            earlier = model.key(trees.take(old.moves.state, row))
            listed = (row < room) & trees.same_key(earlier, key)
            oldest = old.times.min()
            row = jnp.where(listed, row, jnp.where(old.times == oldest, rows, room).min())
            entry = move, hashed, wrong, jnp.where(wrong, time, -1)
            columns = trees.put(old[1:5], row, entry, wrong | (right & listed))
            size = jnp.maximum(old.size, jnp.where(wrong, row + 1, 0))
            complete = old.complete & ~(wrong & ~listed & (oldest >= 0))
            return History(old.failures, *columns, size, complete)

        return write_if_any(wrong | right, note, self)

    def predicted(self, model: CheckedModel, params: PyTree) -> Move:
        """The listed moves, with what these params predict for them."""

        def predict(params: PyTree, move: Move) -> State:
            action = model.nearest_fixed(move.action) if move.control is None else move.control
            fixed = model.step(params, move.state, action)
            if move.predicted is None:
                return fixed
            return trees.select(move.action < model.num_fixed, fixed, move.predicted)

        return self.moves._replace(
            predicted=map_where(predict, params, self.moves, self.times >= 0)
        )

    def judged(
        self, model: CheckedModel, params: PyTree, differ: Callable[[State, State], jax.Array]
    ) -> tuple["History", Verdicts]:
        """Compares each listed move with what these params predict."""
        moves = self.predicted(model, params)
        right = jax.vmap(trees.is_finite)(moves.predicted) & ~jnp.asarray(moves.failed)
        right &= ~jax.vmap(differ)(moves.predicted, moves.next_state)
        wrong = (self.times >= 0) & ~right
        return self._replace(wrong=wrong), Verdicts(moves, wrong, self.size, self.complete)

    def without(self, moves: Move, unwanted: jax.Array) -> tuple["History", Verdicts]:
        """Strikes out some of the `predicted` moves, unless they failed, and any not listed."""
        kept, complete = ~unwanted | moves.failed, jnp.ones_like(self.complete)
        history = self._replace(
            wrong=self.wrong & kept, times=jnp.where(kept, self.times, -1), complete=complete
        )
        return history, Verdicts(moves, history.wrong, self.size, complete, new_params=False)


def _pair_key(model: CheckedModel, state: State, target: State) -> jax.Array:
    """A key as wide as a state's. Its top bit keeps it apart from any index of a state."""
    both = jnp.concatenate([model.key(state), trees.fingerprint(target)])
    return model.key(state) ^ (hashing.hash_key(both).astype(jnp.uint32) | jnp.uint32(2**31))
