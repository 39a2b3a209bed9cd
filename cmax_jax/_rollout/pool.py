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
from cmax_jax._arrays.programs import Arrays
from cmax_jax._rollout.loop import Lane, Loop
from cmax_jax._rollout.records import Outcome, Trajectory, Trial, write_move
from cmax_jax._rollout.shared_params import SharedParams
from cmax_jax._search.status import Status

_VACANT = 2**31 - 1
_Flight = tuple[Lane, Trajectory | None, jax.Array]
"""The lanes, their recorded moves, and the rounds so far."""


class PoolState(NamedTuple):
    """Where a batch stands."""

    lanes: Lane  # [lanes]; a memory has only the list of its own params
    occupant: jax.Array  # int32[lanes]: the trial in each lane, or _VACANT
    started: jax.Array
    finished: jax.Array
    outcomes: Outcome  # [room]
    trajectories: Trajectory | None  # [recorded]


@dataclasses.dataclass(frozen=True)
class Pool:
    """Runs trials 0 to `count - 1`, which `fetch` makes one at a time as a lane falls free."""

    loop: Loop
    fetch: Callable[[jax.Array], Trial]
    count: int | jax.Array
    recall: Callable[[jax.Array], Memory | None] = lambda number: None  # a trial's first memory

    @functools.cached_property
    def params(self) -> SharedParams:
        """Which params the lanes share."""
        return SharedParams.among(lambda number: self.fetch(number).params)

    def lane_shapes(self) -> Lane:
        """The shapes and dtypes of one lane."""
        return jax.eval_shape(self._begin, jnp.int32(0))

    def start(self, lanes: int, room: int, recorded: int, length: int) -> PoolState:
        """Vacant lanes, `room` for outcomes, and `length` moves of the first `recorded` trials."""
        # A vacant lane is stepped too, so it holds a real trial: zeros may not be valid input.
        lane = self._begin(jnp.int32(0))._replace(status=jnp.int32(Status.GOAL))
        trajectories = None
        if recorded:
            whole = self._whole(lane, self.params.shared())
            trajectories = jax.vmap(
                lambda number: self.loop.blank_trajectory(whole, self.fetch(number).start, length)
            )(jnp.arange(recorded, dtype=jnp.int32))
        return PoolState(
            lanes=trees.repeat(lane, lanes),
            occupant=jnp.full(lanes, _VACANT, jnp.int32),
            started=jnp.int32(0),
            finished=jnp.int32(0),
            outcomes=trees.zeros(lane.outcome(self.loop.keep_memory), room),
            trajectories=trajectories,
        )

    def advance(self, state: PoolState, rounds: jax.Array | None = None) -> PoolState:
        """Steps all lanes until every trial has ended, or for at most `rounds` rounds."""

        shared = self.params.shared()

        def unfinished(carry: tuple[PoolState, jax.Array]) -> jax.Array:
            state, done = carry
            return (state.finished < self.count) & (True if rounds is None else done < rounds)

        def one_stretch(carry: tuple[PoolState, jax.Array]) -> tuple[PoolState, jax.Array]:
            state = jax.lax.while_loop(lambda s: self._due(s).any(), self._turn_over, carry[0])
            state, done = self._until_one_ends(state, shared, carry[1], rounds)
            return self._collect(state), done

        start = meshes.stable(one_stretch, (state, jnp.int32(0)))
        return jax.lax.while_loop(unfinished, one_stretch, start)[0]

    def _until_one_ends(
        self, state: PoolState, shared: Arrays, done: jax.Array, rounds: jax.Array | None
    ) -> tuple[PoolState, jax.Array]:
        def unchanged(flight: _Flight) -> jax.Array:
            running, in_time = flight[0].running, True if rounds is None else flight[2] < rounds
            return running.any() & (running == (state.occupant != _VACANT)).all() & in_time

        def step(lane: Lane) -> tuple[Lane, Trajectory]:
            stepped, move = self.loop.step(self._whole(lane, shared))
            return stepped.with_params(lane.memory.params), move

        def one_round(flight: _Flight) -> _Flight:
            lanes, trajectories, done = flight
            lanes, moves = jax.vmap(step)(lanes)
            if trajectories is not None:
                trajectories = write_move(trajectories, moves, lanes.steps, state.occupant)
            return lanes, trajectories, done + 1

        flight = state.lanes, state.trajectories, done
        lanes, trajectories, done = fused_while_any(unchanged, one_round, flight)
        return state._replace(lanes=lanes, trajectories=trajectories), done

    def _collect(self, state: PoolState) -> PoolState:
        """Books the trials that have ended, and vacates their lanes."""
        outcomes = state.lanes.outcome(self.loop.keep_memory)
        ended = ~state.lanes.running & (state.occupant != _VACANT)
        return state._replace(
            occupant=jnp.where(ended, _VACANT, state.occupant),
            finished=state.finished + ended.sum(dtype=jnp.int32),
            outcomes=trees.put(state.outcomes, state.occupant, outcomes, ended),
        )

    def _due(self, state: PoolState) -> jax.Array:
        return (state.occupant == _VACANT) & (state.started < self.count)

    def _turn_over(self, state: PoolState) -> PoolState:
        """Starts the next trial in one vacant lane, leaving the other lanes' tables in place."""
        vacant = self._due(state).argmax()
        lanes, occupant = jax.tree.map(
            lambda leaf, new: jax.lax.dynamic_update_index_in_dim(leaf, new, vacant, axis=0),
            (state.lanes, state.occupant),
            (self._begin(state.started), state.started),
        )
        return state._replace(lanes=lanes, occupant=occupant, started=state.started + 1)

    def _begin(self, number: jax.Array) -> Lane:
        lane = self.loop.begin(self.fetch(number), self.recall(number))
        return lane.with_params(self.params.own(lane.memory.params))

    def _whole(self, lane: Lane, shared: Arrays) -> Lane:
        return lane.with_params(self.params.whole(lane.memory.params, shared))
