"""How a step or a trial ended. Traced code cannot raise, so trouble is a value."""

import enum
from typing import Any

import jax
import jax.numpy as jnp

from cmax_jax._arrays.types import Flag


class Status(enum.IntEnum):
    """Held in arrays as int32: compare with `==`, or convert with `Status(int(code))`."""

    RUNNING = 0
    GOAL = 1
    STEP_LIMIT = 2
    NO_PATH = 3
    MEMORY_FULL = 4
    NON_FINITE = 5
    FAILED = 6
    INVALID = 7

    @property
    def advice(self) -> str:
        """What happened, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.RUNNING: "All is well so far; keep going.",
    Status.GOAL: "The goal was reached.",
    Status.STEP_LIMIT: (
        "The steps ran out; raise max_steps or expansions, check that the goal can be reached, "
        "and let check_model look for states that never recur."
    ),
    Status.NO_PATH: (
        "The model has no usable path to the goal; check the goal and which actions cost inf."
    ),
    Status.MEMORY_FULL: (
        "One of the agent's tables is full; raise its capacity, pass make_room=True to the "
        "planner, or check that index stays below num_states."
    ),
    Status.NON_FINITE: (
        "The model, the world or the learnt values gave NaN or an infinite state; "
        "call the model and the world on the last state to see which."
    ),
    Status.INVALID: "The task is not valid, so it was not run; correct the file that it came from.",
    Status.FAILED: (
        "A move ended the episode badly; start again with the same memory, which now avoids it."
    ),
}


MADE_ROOM = (
    "the agent's memory was full, so it dropped some of what it had learnt. "
    "If this happens often, raise the capacity of its parts."
)
MOSTLY_WRONG = (
    "nearly every move was judged wrong, so the model was of little use. If the states "
    "are continuous, small errors must be excused: use cx.continuous, or raise the threshold. "
    "Otherwise check that the model describes this robot."
)


def is_mostly_wrong(steps: Any, wrong_moves: Any) -> Any:
    """Whether a trial of so many moves had so many wrong ones that the user should be told."""
    return (steps >= 20) & (wrong_moves >= 0.9 * steps)


def first_status(*cases: tuple[Flag, Status | jax.Array]) -> jax.Array:
    """The status of the first case that holds, or `RUNNING`."""
    status = jnp.int32(Status.RUNNING)
    for holds, case in reversed(cases):
        status = jnp.where(holds, jnp.int32(case), status)
    return status
