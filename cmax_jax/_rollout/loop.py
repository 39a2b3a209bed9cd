"""The agent loop against a simulated world: one masked step, and the records around it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.agent import Agent, Memory
from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.types import PyTree, State, WorldStep
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.status import Status, first_status


class Trial(NamedTuple):
    """One task in one world.

    Attributes:
        key: The agent's random key.
        start: The first state.
        goal: Passed to the model's `is_goal` and `heuristic`.
        params: Passed to the model's `step` and `cost`.
        world: The first argument of `world_step`: the truth, which the agent never sees.
    """

    key: jax.Array
    start: State
    goal: PyTree = None
    params: PyTree = None
    world: PyTree = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trajectory:
    """A trial move by move. Rows past the last step hold action -1 and zeros.

    Attributes:
        states: `[max_steps + 1, ...]`, from the start onwards.
        actions: `int32[max_steps]`.
        wrong: `bool[max_steps]`, whether the model got the move wrong.
        predicted: `[max_steps, ...]`, where the model said that the move would end.
        plans: `[max_steps, min(K, 32), ...]`, the `ActInfo.plan` behind each move.
    """

    states: State
    actions: jax.Array
    wrong: jax.Array
    predicted: State
    plans: State


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a trial ended.

    Attributes:
        status: A `Status`; `GOAL` is success.
        steps: The moves executed.
        cost: The sum of the model's costs of those moves, without penalties.
        wrong_moves: How many of them the model got wrong.
        simulated: How many transitions the model computed, as a float.
        state: The last state.
        costs: For a repeated task, `float[repeats]`: the cost of each repetition, or NaN if it did
            not reach the goal. The fields above then cover all the repetitions.
        trajectory: A `Trajectory` of the first repetition, if one was asked for.
    """

    status: jax.Array
    steps: jax.Array
    cost: jax.Array
    wrong_moves: jax.Array
    simulated: jax.Array
    state: State
    costs: jax.Array | None = None
    trajectory: Trajectory | None = None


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

    @property
    def running(self) -> jax.Array:
        """Whether the trial has yet to end."""
        return self.status == Status.RUNNING

    def outcome(self) -> Outcome:
        """The result so far."""
        totals = self.steps, self.cost.high, self.wrong_moves, self.simulated
        costs = self.repetitions.costs if self.repetitions else None
        return Outcome(self.status, *totals, self.state, costs)


@dataclasses.dataclass(frozen=True)
class Loop:
    """An agent, the truth, a limit for each repetition, and their number."""

    agent: Agent
    world_step: WorldStep
    max_steps: int
    repeats: int

    def begin(self, trial: Trial) -> Lane:
        """The lane before its first move."""
        memory = self.agent.init(trial.key, trial.start, trial.goal, trial.params)
        world, start = trees.as_arrays("world", trial.world), memory.start
        zero = jnp.int32(0)
        status = self._status(memory, start, zero, jnp.int32(Status.RUNNING))
        nothing, repetitions = wide.widen(0), None
        if self.repeats > 1:
            costs = jnp.full(self.repeats, jnp.where(status == Status.GOAL, 0, jnp.nan), float)
            repetitions = Repetitions(world, zero, zero, nothing, costs)
        return Lane(memory, world, start, status, zero, nothing, zero, nothing.high, repetitions)

    def step(self, lane: Lane) -> tuple[Lane, Trajectory]:
        """Acts, moves and observes; returns the move as one row. An ended lane keeps its result."""
        # Not `act`, which is a kernel of its own: this whole loop is to be one.
        action, memory, chosen = self.agent._act(lane.memory, lane.state, lane.running)
        moves = action >= 0
        # Selecting the old world for an ended lane would copy it on every step, so it drifts on.
        world, reached = self._move(lane, jnp.maximum(action, 0))
        memory, seen = self.agent.observe(
            memory, lane.state, action, reached, predicted=chosen.predicted
        )

        steps = lane.steps + moves.astype(jnp.int32)
        cost = self.agent._policy.model.cost(memory.params, lane.state, jnp.maximum(action, 0))
        this_time = steps - (lane.repetitions.steps_before if lane.repetitions else 0)
        status = self._status(memory, reached, this_time, seen.status)
        status = jnp.where(moves, status, chosen.status)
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
        if lane.repetitions:
            action = jnp.where(lane.repetitions.finished == 0, action, -1)
            lane = self._repeat(lane, lane.repetitions, moves & (status == Status.GOAL))
        return lane, Trajectory(reached, action, seen.wrong, seen.predicted, chosen.plan)

    def blank_trajectory(self, trial: Trial, length: int) -> Trajectory:
        """Room for the first `length` moves of a trial."""
        move = jax.eval_shape(lambda: self.step(self.begin(trial))[1])
        start = trees.as_arrays("start", trial.start)
        return dataclasses.replace(
            trees.zeros(move, length),
            states=trees.put(trees.zeros(start, length + 1), jnp.int32(0), start),
            actions=jnp.full(length, -1, jnp.int32),
        )

    def _repeat(self, lane: Lane, so_far: Repetitions, arrived: jax.Array) -> Lane:
        """Books a finished repetition, and puts the robot and the world back for the next."""
        cost = wide.subtract(lane.cost, so_far.cost_before).high
        finished = so_far.finished + arrived.astype(jnp.int32)
        again = arrived & (finished < self.repeats)
        start = so_far.world, lane.memory.start, jnp.int32(Status.RUNNING)
        world, state, status = trees.select(again, start, (lane.world, lane.state, lane.status))
        earlier = so_far.steps_before, so_far.cost_before
        before = trees.select(arrived, (lane.steps, lane.cost), earlier)
        costs = trees.put(so_far.costs, so_far.finished, cost, arrived)
        repetitions = Repetitions(so_far.world, finished, before[0], before[1], costs)
        return lane._replace(world=world, state=state, status=status, repetitions=repetitions)

    def _move(self, lane: Lane, action: jax.Array) -> tuple[PyTree, State]:
        result = self.world_step(lane.world, lane.state, action)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("world_step must return a pair: (world, next_state)")
        return (
            trees.conform("world_step's world", result[0], lane.world, "the trial's world"),
            trees.conform("world_step's next_state", result[1], lane.state),
        )

    def _status(
        self, memory: Memory, state: State, steps: jax.Array, reported: jax.Array
    ) -> jax.Array:
        return first_status(
            (~trees.is_finite(state), Status.NON_FINITE),
            (self.agent._policy.model.is_goal(memory.goal, state), Status.GOAL),
            (reported != Status.RUNNING, reported),
            (steps >= self.max_steps, Status.STEP_LIMIT),
        )


def write_move(
    trajectory: Trajectory, move: Trajectory, steps: jax.Array, *trial: jax.Array
) -> Trajectory:
    """Stores a move that brought its trial to `steps`. `trial` indexes any leading axis."""

    def write(column: jax.Array, value: jax.Array) -> jax.Array:
        length = column.shape[len(trial)]
        if length == 0:
            return column
        # The column of states is one longer than the others: it begins with the start.
        row = steps - 1 + length - trajectory.actions.shape[-1]
        return column.at[(*trial, jnp.where(move.actions >= 0, row, length))].set(
            value, mode="drop"
        )

    return jax.tree.map(write, trajectory, move)
