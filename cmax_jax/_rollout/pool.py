"""Many trials on few lanes: one masked loop over vmapped lanes, refilled as they finish.

Trial lengths are heavy-tailed, so lanes that ran in lockstep would mostly wait.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import meshes, trees
from cmax_jax._arrays.fuse.loops import fused_while_any
from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._arrays.programs import Arrays
from cmax_jax._rollout.loop import Lane, Loop
from cmax_jax._rollout.records import Outcome, Trajectory, Trial, write_move
from cmax_jax._rollout.shared_params import SharedParams
from cmax_jax._search.status import Status

_VACANT = 2**31 - 1
SMALL_WORK = 256
"""Up to so many successors a step, a round costs less than starting trials or asking the host."""
_Flight = tuple[Lane, Trajectory | None, jax.Array]
"""The lanes, their recorded moves, and the rounds so far."""


class PoolState(NamedTuple):
    """Where a batch stands."""

    lanes: Lane  # [lanes]; a memory has only the list of its own params
    occupant: jax.Array  # int32[lanes]: the trial in each lane, or _VACANT
    started: jax.Array
    finished: jax.Array
    rounds: jax.Array
    outcomes: Outcome  # [room]
    trajectories: Trajectory | None  # [recorded]


@dataclasses.dataclass(frozen=True)
class Pool:
    """Runs trials 0 to `count - 1`, which `fetch` makes as lanes fall free."""

    loop: Loop
    fetch: Callable[[jax.Array], Trial]
    count: int | jax.Array
    recall: Callable[[jax.Array], Memory | None] = lambda number: None  # a trial's first memory
    keep_state: bool = True  # whether an outcome has its last state
    unrecorded: int | jax.Array = 0  # a recorded trial's moves before the first that is kept

    @functools.cached_property
    def params(self) -> SharedParams:
        """Which params the lanes share."""
        return SharedParams.among(lambda number: self.fetch(number).params)

    @functools.cached_property
    def first(self) -> Trial:
        """Trial 0, made once for all that need it, since making one can be slow to compile."""
        return self.fetch(jnp.int32(0))

    def lane_shapes(self) -> Lane:
        """The shapes and dtypes of one lane."""
        return jax.eval_shape(self._begin, jnp.int32(0))

    def start(self, lanes: int, room: int, recorded: int, length: int) -> PoolState:
        """Vacant lanes, `room` for outcomes, and `length` moves of the first `recorded` trials."""
        # A vacant lane is stepped too, so it holds a real trial: zeros may not be valid input.
        whole = self.loop.begin(self.first, self.recall(jnp.int32(0)))
        lane, trajectories = self._own(whole)._replace(status=jnp.int32(Status.GOAL)), None
        if recorded:
            starts = trees.repeat(whole.state, 1)
            if recorded > 1:
                numbers = jnp.arange(recorded, dtype=jnp.int32)
                starts = jax.vmap(lambda number: self.fetch(number).start)(numbers)
            trajectories = jax.vmap(lambda s: self.loop.blank_trajectory(whole, s, length))(starts)
        return PoolState(
            lanes=trees.repeat(lane, lanes),
            occupant=jnp.full(lanes, _VACANT, jnp.int32),
            started=jnp.int32(0),
            finished=jnp.int32(0),
            rounds=jnp.int32(0),
            outcomes=trees.zeros(self._outcome(lane), room),
            trajectories=trajectories,
        )

    @property
    def pace(self) -> tuple[int, int]:
        """On an accelerator: the rounds between refills, and the refills between waits."""
        return (16, 4) if self.loop.agent.policy.work <= SMALL_WORK else (4, 1)

    def advance(self, state: PoolState, rounds: jax.Array | None = None) -> PoolState:
        """Steps all lanes until every trial has ended, or for about `rounds` more rounds."""
        shared, first = self.params.shared(), state.rounds

        def in_time(done: jax.Array) -> jax.Array:
            return jnp.bool_(True) if rounds is None else done - first < rounds

        def stretch(state: PoolState) -> PoolState:
            if on_accelerator():
                return self._without_waiting(state, shared)
            return self._until_one_ends(state, shared, in_time)

        def unfinished(state: PoolState) -> jax.Array:
            return (state.finished < self.count) & in_time(state.rounds)

        return jax.lax.while_loop(unfinished, stretch, meshes.stable(stretch, state))

    def _until_one_ends(
        self, state: PoolState, shared: Arrays, in_time: Callable[[jax.Array], jax.Array]
    ) -> PoolState:
        """A CPU starts one trial at a time, the moment that a lane falls free."""
        state = jax.lax.while_loop(lambda s: self._due(s).any(), self._start_one, state)

        def unchanged(flight: _Flight) -> jax.Array:
            running = flight[0].running
            return (
                running.any() & (running == (state.occupant != _VACANT)).all() & in_time(flight[2])
            )

        one_round = functools.partial(self._round, shared, state.occupant)
        flight = state.lanes, state.trajectories, state.rounds
        return self._collect(state, fused_while_any(unchanged, one_round, flight))

    def _without_waiting(self, state: PoolState, shared: Arrays) -> PoolState:
        """An accelerator refills all its vacant lanes at once, every so many rounds."""
        rounds, refills = self.pace

        def refill_and_fly(_: jax.Array, state: PoolState) -> PoolState:
            state = self._start_all(state)
            flight = state.lanes, state.trajectories, state.rounds
            flight = jax.lax.fori_loop(
                0, rounds, lambda _, f: self._round(shared, state.occupant, f), flight
            )
            return self._collect(state, flight)

        return jax.lax.fori_loop(0, refills, refill_and_fly, meshes.varying_like(state, shared))

    def _round(self, shared: Arrays, occupant: jax.Array, flight: _Flight) -> _Flight:
        def step(lane: Lane) -> tuple[Lane, Trajectory]:
            stepped, move = self.loop.step(self._whole(lane, shared))
            return stepped.with_params(lane.memory.params), move

        lanes, trajectories, done = flight
        with jax.named_scope("round"):
            lanes, moves = jax.vmap(step)(lanes)
        if trajectories is not None:
            trajectories = write_move(trajectories, moves, lanes.steps - self.unrecorded, occupant)
        return lanes, trajectories, done + 1

    def _collect(self, state: PoolState, flight: _Flight) -> PoolState:
        """Books the trials that have ended, and vacates their lanes."""
        state = state._replace(lanes=flight[0], trajectories=flight[1], rounds=flight[2])
        outcomes = self._outcome(state.lanes)
        ended = ~state.lanes.running & (state.occupant != _VACANT)
        return state._replace(
            occupant=jnp.where(ended, _VACANT, state.occupant),
            finished=state.finished + ended.sum(dtype=jnp.int32),
            outcomes=trees.put(state.outcomes, state.occupant, outcomes, ended),
        )

    def _outcome(self, lane: Lane) -> Outcome:
        outcome = lane.outcome(self.loop.keep_memory)
        return outcome if self.keep_state else dataclasses.replace(outcome, state=None)

    def _due(self, state: PoolState) -> jax.Array:
        return (state.occupant == _VACANT) & (state.started < self.count)

    def _start_one(self, state: PoolState) -> PoolState:
        """Starts the next trial in one vacant lane, leaving the other lanes' tables in place."""
        vacant = self._due(state).argmax()
        lanes, occupant = jax.tree.map(
            lambda leaf, new: jax.lax.dynamic_update_index_in_dim(leaf, new, vacant, axis=0),
            (state.lanes, state.occupant),
            (self._begin(state.started), state.started),
        )
        return state._replace(lanes=lanes, occupant=occupant, started=state.started + 1)

    def _start_all(self, state: PoolState) -> PoolState:
        """Starts the next trials in all the vacant lanes."""
        vacant = state.occupant == _VACANT
        numbers = state.started + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        due = vacant & (numbers < self.count)
        with jax.named_scope("start"):
            fresh = jax.vmap(self._begin)(jnp.where(due, numbers, 0)), numbers
        lanes, occupant = trees.select(due, fresh, (state.lanes, state.occupant))
        started = state.started + due.sum(dtype=jnp.int32)
        return state._replace(lanes=lanes, occupant=occupant, started=started)

    def _begin(self, number: jax.Array) -> Lane:
        return self._own(self.loop.begin(self.fetch(number), self.recall(number)))

    def _own(self, lane: Lane) -> Lane:
        return lane.with_params(self.params.own(lane.memory.params))

    def _whole(self, lane: Lane, shared: Arrays) -> Lane:
        return lane.with_params(self.params.whole(lane.memory.params, shared))
