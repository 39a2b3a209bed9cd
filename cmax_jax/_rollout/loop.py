"""The agent loop against a simulated world: one masked step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.core import Core
from cmax_jax._agents.history import Move
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.types import PyTree, State, WorldStep
from cmax_jax._arrays.wide import Wide
from cmax_jax._rollout.records import Outcome, Trajectory, Trial
from cmax_jax._search.status import Status, first_status


class Repetitions(NamedTuple):
    """Where a repeated task stands."""

    world: PyTree  # as it was at the start
    finished: jax.Array
    steps_before: jax.Array
    cost_before: Wide
    costs: jax.Array


class Lane(NamedTuple):
    """A trial in flight."""

    memory: Memory
    world: PyTree
    state: State
    status: jax.Array
    steps: jax.Array
    cost: Wide
    wrong_moves: jax.Array
    simulated: jax.Array
    repetitions: Repetitions | None
    made_room: jax.Array | None

    @property
    def running(self) -> jax.Array:
        """Whether the trial has yet to end."""
        return self.status == Status.RUNNING

    def with_params(self, params: PyTree) -> "Lane":
        """This lane with other params in its memory."""
        return self._replace(memory=self.memory._replace(params=params))

    def outcome(self, with_memory: bool) -> Outcome:
        """The result so far."""
        totals = self.steps, self.cost.high, self.wrong_moves, self.simulated
        costs = self.repetitions.costs if self.repetitions else None
        memory = self.memory if with_memory else None
        return Outcome(self.status, *totals, self.state, costs, None, memory, self.made_room)


@dataclasses.dataclass(frozen=True)
class Loop:
    """An agent, the truth, a limit for each repetition, and their number."""

    agent: Core
    world_step: WorldStep
    max_steps: int | jax.Array
    repeats: int
    keep_memory: bool = False

    def begin(self, trial: Trial, memory: Memory | None = None) -> Lane:
        """The lane before its first move, with a fresh memory unless one is given."""
        start, world = trees.as_arrays("start", trial.start), trees.as_arrays("world", trial.world)
        if memory is None:
            memory = self.agent.init(*trees.as_arrays("trial", tuple(trial[:4])))
            # Nothing would ever read the history, and a step is faster without it.
            if not (self.keep_memory or self._can_fail(world, start)):
                memory = memory._replace(history=None)
        else:
            memory = self.agent.resume(memory, trial.goal, trial.params)._replace(start=start)
        zero = jnp.int32(0)
        status = self._status(memory, start, zero, jnp.int32(Status.RUNNING))
        nothing, repetitions = wide.widen(0), None
        if self.repeats > 1:
            costs = jnp.full(self.repeats, jnp.where(status == Status.GOAL, 0, jnp.nan), float)
            repetitions = Repetitions(world, zero, zero, nothing, costs)
        totals, made_room = (zero, nothing, zero, nothing.high), self.agent.policy.make_room
        return Lane(memory, world, start, status, *totals, repetitions, zero if made_room else None)

    def step(self, lane: Lane) -> tuple[Lane, Trajectory]:
        """Acts, moves and observes; returns the move as one row. An ended lane keeps its result."""
        action, memory, chosen = self.agent.act(lane.memory, lane.state, lane.running)
        moves = action >= 0
        # Selecting the old world for an ended lane would copy it on every step, so it drifts on.
        sent = jnp.maximum(action, 0) if chosen.control is None else chosen.control
        world, reached, failed, contact = self._move(lane, sent, chosen.predicted)
        move = Move(lane.state, action, reached, chosen.predicted, failed, contact, chosen.control)
        memory, seen = self.agent.observe(memory, move, jnp.bool_(True))

        steps = lane.steps + moves.astype(jnp.int32)
        taken = lane.state, jnp.maximum(action, 0), chosen.predicted, chosen.control
        cost = self.agent.model.cost_of(memory.params, *taken)
        this_time = steps - (lane.repetitions.steps_before if lane.repetitions else 0)
        status = self._status(memory, reached, this_time, seen.status)
        status = jnp.where(moves, jnp.where(failed, seen.status, status), chosen.status)
        lane = lane._replace(
            memory=memory,
            world=world,
            state=trees.select(moves, reached, lane.state),
            status=jnp.where(lane.running, status, lane.status),
            steps=steps,
            cost=wide.add(lane.cost, wide.widen(jnp.where(moves, cost, 0))),
            wrong_moves=lane.wrong_moves + seen.wrong.astype(jnp.int32),
            simulated=lane.simulated + (chosen.simulated + seen.simulated).astype(float),
        )
        if lane.made_room is not None:
            lane = lane._replace(made_room=lane.made_room + jnp.int32(seen.made_room))
        if lane.repetitions:
            action = jnp.where(lane.repetitions.finished == 0, action, -1)
            ended = moves & ((status == Status.GOAL) | (status == Status.FAILED))
            lane = self._repeat(lane, lane.repetitions, ended)
        row = reached, action, seen.wrong, seen.predicted, chosen.plan, contact, chosen.control
        return lane, Trajectory(*row)

    def blank_trajectory(self, lane: Lane, start: State, length: int) -> Trajectory:
        """Room for the first `length` moves from `start`, of a lane like this one."""
        move, start = jax.eval_shape(self.step, lane)[1], trees.as_arrays("start", start)
        return dataclasses.replace(
            trees.zeros(move, length),
            states=trees.put(trees.zeros(start, length + 1), jnp.int32(0), start),
            actions=jnp.full(length, -1, jnp.int32),
        )

    def _repeat(self, lane: Lane, so_far: Repetitions, ended: jax.Array) -> Lane:
        """Books a finished repetition, and puts the robot and the world back for the next."""
        cost = wide.subtract(lane.cost, so_far.cost_before).high
        finished = so_far.finished + ended.astype(jnp.int32)
        again = ended & (finished < self.repeats)
        start = so_far.world, lane.memory.start, jnp.int32(Status.RUNNING)
        world, state, status = trees.select(again, start, (lane.world, lane.state, lane.status))
        earlier = so_far.steps_before, so_far.cost_before
        before = trees.select(ended, (lane.steps, lane.cost), earlier)
        costs = trees.put(so_far.costs, so_far.finished, cost, ended & (lane.status == Status.GOAL))
        repetitions = Repetitions(so_far.world, finished, before[0], before[1], costs)
        return lane._replace(world=world, state=state, status=status, repetitions=repetitions)

    def _move(
        self, lane: Lane, action: jax.Array, target: State
    ) -> tuple[PyTree, State, jax.Array, PyTree]:
        result = self._step_world(lane.world, lane.state, action, target)
        if not isinstance(result, tuple) or len(result) not in (2, 3, 4):
            raise TypeError(
                "world_step must return a pair, (world, next_state), or (world, next_state, failed)"
                ", or those three and a contact"
            )
        return (
            trees.conform("world_step's world", result[0], lane.world, "the trial's world"),
            trees.conform("world_step's next_state", result[1], lane.state),
            checks.checked_scalar("world_step's failed", (*result, False)[2], bool),
            self.agent.model.checked_contact("world_step's contact", (*result, None, None)[3]),
        )

    def _step_world(self, world: PyTree, state: State, action: jax.Array, target: State) -> Any:
        """The number of a proposed action means nothing to the world, so it is told the target."""
        return self.world_step(world, state, action, *[target] * bool(self.agent.model.proposals))

    def _can_fail(self, world: PyTree, state: State) -> bool:
        def length(*arguments: PyTree) -> list[None]:
            result = self._step_world(*arguments)
            return [None] * len(result) if isinstance(result, tuple) else []

        control = self.agent.model.no_control
        action = jnp.int32(0) if control is None else control
        return len(jax.eval_shape(length, world, state, action, state)) >= 3

    def _status(
        self, memory: Memory, state: State, steps: jax.Array, reported: jax.Array
    ) -> jax.Array:
        return first_status(
            (~trees.is_finite(state), Status.NON_FINITE),
            (self.agent.model.is_goal(memory.goal, state), Status.GOAL),
            (reported != Status.RUNNING, reported),
            (steps >= self.max_steps, Status.STEP_LIMIT),
        )
