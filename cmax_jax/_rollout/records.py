"""What goes into a rollout, and what comes out."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Memory
from cmax_jax._arrays.types import PyTree, State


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
        contacts: `[max_steps, ...]`, what the world said of each touch, if the model has
            `no_contact`.
        controls: `[max_steps, ...]`, for a continuous system. `actions` then only marks the moves.
    """

    states: State
    actions: jax.Array
    wrong: jax.Array
    predicted: State
    plans: State
    contacts: PyTree = None
    controls: jax.Array | None = None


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
            not reach the goal. The fields above then cover all the repetitions, and
            `status` is that of the last.
        trajectory: A `Trajectory` of the first repetition, if one was asked for.
        memory: What the agent knows at the end, if it was asked for.
        made_room: For an agent with `make_room`, how often its memory was full.
    """

    status: jax.Array
    steps: jax.Array
    cost: jax.Array
    wrong_moves: jax.Array
    simulated: jax.Array
    state: State
    costs: jax.Array | None = None
    trajectory: Trajectory | None = None
    memory: Memory | None = None
    made_room: jax.Array | None = None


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
