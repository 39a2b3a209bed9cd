"""One control tick as one device call."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.policy import ActInfo, Memory, ObserveInfo
from cmax_jax._arrays import trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._robot.settings import settings_of
from cmax_jax._search.status import Status, first_status
from cmax_jax._stored.programs import forms_of, stored


@saved_as("state", "action", "predicted", "control")
class Pending(NamedTuple):
    """A move that was chosen, and whose result has not been learnt."""

    state: State
    action: jax.Array  # -1 if there is none
    predicted: State
    control: jax.Array | None = None  # for a continuous system

    @staticmethod
    def none(memory: Memory) -> "Pending":
        """No move."""
        listed = memory.history and memory.history.moves.control
        shape = () if listed is None else listed.shape[memory.steps.ndim + 1 :]
        control = None if listed is None else jnp.zeros(shape, listed.dtype)
        return Pending(memory.start, jnp.int32(-1), memory.start, control)

    @property
    def order(self) -> Any:
        """What a robot is sent: the action's number, or the control in plain numbers."""
        return np.asarray(self.action if self.control is None else self.control).tolist()


def no_contact(agent: Agent) -> PyTree:
    """What a tick is given when the robot has not reported a touch."""
    return jax.device_get(core_of(agent).model.no_contact)


def compiled_tick(
    agent: Agent, memory: Memory, pending: Pending, key: str | None
) -> jax.stages.Compiled:
    """The tick for these shapes, which a `key` keeps on disk."""
    arguments = memory, pending, pending.state, *[np.False_] * 3, no_contact(agent)
    text = key and f"{key} {settings_of(agent)} {forms_of(arguments)}"
    return stored(text, lambda: ([tick.lower(agent, *arguments)], None))[0][0]


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def tick(
    agent: Agent,
    memory: Memory,
    pending: Pending,
    state: State,
    first: jax.Array,
    may_move: jax.Array,
    failed: jax.Array,
    contact: PyTree,
) -> tuple[Memory, tuple[Pending, jax.Array, ObserveInfo, ActInfo]]:
    """Learns from the pending move, and chooses the next. The memory's buffers are reused."""
    # A move left over from an earlier run may never have been sent, and the robot may have
    # been carried since. So it is sent again, or learnt only if it went as predicted.
    differ = core_of(agent).differ(memory)
    left_over = first & (pending.action >= 0)
    resend = left_over & ~differ(pending.state, state)
    trusted = ~first | (left_over & ~resend & ~differ(pending.predicted, state))
    memory, seen = agent.observe(
        memory,
        pending.state,
        pending.action if pending.control is None else pending.control,
        state,
        active=trusted & (pending.action >= 0),
        predicted=pending.predicted,
        failed=failed,
        contact=contact,
    )
    plans = may_move & ~resend & (seen.status == Status.RUNNING)
    action, memory, chosen = agent.act(memory, state, active=plans)
    status = first_status(
        (seen.status != Status.RUNNING, seen.status),
        (~may_move, Status.STEP_LIMIT),
        (plans, chosen.status),
    )
    if chosen.control is not None:
        action = jnp.where(plans & (chosen.status == Status.RUNNING), jnp.int32(0), -1)
    again = jax.tree.map(lambda p, x: jnp.broadcast_to(p, x.shape), pending.predicted, chosen.plan)
    pending, plan = trees.select(
        resend,
        (pending, again),
        (Pending(state, action, chosen.predicted, chosen.control), chosen.plan),
    )
    chosen = dataclasses.replace(chosen, status=status, plan=plan)
    return memory, (pending, memory.steps, seen, chosen)
