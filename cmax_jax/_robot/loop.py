"""The real-time loop: read the robot, learn and plan in one device call, move."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._robot import timeouts
from cmax_jax._robot.checkpoint import Checkpoint
from cmax_jax._robot.guard import Guard, limits_of
from cmax_jax._robot.interrupts import Interrupts
from cmax_jax._robot.log import StepLog
from cmax_jax._robot.readings import Readings, from_json, to_json
from cmax_jax._robot.robot import MoveFailed, Robot
from cmax_jax._robot.tick import Pending, no_contact
from cmax_jax._search.status import MADE_ROOM, Status


@dataclasses.dataclass(frozen=True)
class Step:
    """A move that is about to be sent.

    Attributes:
        number: How many moves the memory has learnt from so far.
        state: What the robot reported.
        action: What it is about to do: an action's number, or a control as a list.
        plan: The states that the agent expects next.
        value: g + V of the best leaf.
        surprised: Whether the previous move ended somewhere other than the model said.
        latency: Seconds from the reading until now. The log and the callback are still to come.
    """

    number: int
    state: State
    action: Any
    plan: State
    value: float
    surprised: bool
    latency: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forget:
    """What a callback of `execute` returns to have the agent forget, once the move is over.

    The fields are the keywords of `Agent.forget`. The robot stands still meanwhile, and the first
    time that takes some seconds of compiling.
    """

    where: Callable[[State], Any] | None = None
    older_than: int | None = None


def described(faults: list[BaseException]) -> str:
    return "; then ".join(f"{type(fault).__name__}: {fault}" for fault in faults)


class Run:
    """One call of `execute`."""

    def __init__(
        self,
        agent: Agent,
        robot: Robot,
        memory: Memory,
        pending: Pending,
        interrupts: Interrupts,
        call: timeouts.Call,
        readings: Readings | None,
    ) -> None:
        self.agent, self.robot, self.interrupts = agent, robot, interrupts
        self.call, self.readings = call, readings
        self.guard = Guard(readings) if readings else None
        self.checkpoint: Checkpoint | None = None
        # Each tick donates the memory's buffers, so it gets its own.
        self.memory, self.pending = jax.tree.map(jnp.copy, memory), jax.device_get(pending)
        self.status, self.steps, self.wrong_moves = Status.RUNNING, 0, 0
        self.no_contact = no_contact(agent)
        self.latencies: list[float] = []
        self.faults: list[BaseException] = []
        self.unlogged: dict[str, Any] = {}  # a reading that no step has followed yet

    def drive(
        self,
        compiled: jax.stages.Compiled,
        max_steps: int,
        callback: Callable[[Step], object] | None,
        log: StepLog,
        dry_run: bool,
    ) -> None:
        """Moves until there is a status."""
        if callable(getattr(self.robot, "start_run", None)):
            self._ask("start_run", limits_of(self.readings) if self.readings else {})
        failed, felt = False, None
        while True:
            # After a failure there may be nothing left to read, and the lesson must not be lost.
            state, began = (self.pending.state, time.perf_counter()) if failed else self._observe()
            first, may_move = np.bool_(self.steps == 0), np.bool_(self.steps < max_steps)
            flags = first, may_move, np.bool_(failed), self._contact(felt, state)
            self.memory, outputs = compiled(self.memory, self.pending, state, *flags)
            self.pending, number, seen, chosen = jax.tree.map(np.asarray, outputs)
            self.status = Status(int(chosen.status))
            if self.checkpoint:
                self.checkpoint.note(self.pending, state, flags, bool(seen.wrong))
            self.wrong_moves += bool(seen.wrong)
            if seen.made_room:
                warnings.warn(MADE_ROOM, stacklevel=3)
            self.unlogged = {"state": state, "surprised": bool(seen.wrong)}
            if felt is not None and self.no_contact is not None:
                self.unlogged["contact"] = flags[-1]
            self.latencies.append(time.perf_counter() - began)
            if self.status != Status.RUNNING:
                return
            order = self._order(state)
            action, value = self.pending.order, float(chosen.value)
            step = Step(
                int(number), state, action, chosen.plan, value, bool(seen.wrong), self.latencies[-1]
            )
            fields = vars(step) | self.unlogged | {"predicted": self.pending.predicted}
            log.write("step", **{k: to_json(v) for k, v in fields.items() if k != "plan"})
            self.unlogged = {}
            with self.interrupts.allowed():
                wish = callback and callback(step)
            if dry_run:
                return
            failed, felt = self._move(order, began)
            if isinstance(wish, Forget):
                self.memory = self.agent.forget(self.memory, **vars(wish))
                if self.checkpoint:  # no line of the journal could repeat this
                    self.checkpoint.replace(self.memory, self.pending)

    def finish(self, log: StepLog) -> None:
        """Stops the robot, and only then writes."""
        try:
            self.call("stop", self.robot.stop)
        except Exception as error:
            self.faults.append(error)
        try:
            if self.checkpoint:
                self.checkpoint.close(self.memory, self.pending)
        except Exception as error:
            self.faults.append(error)
        try:
            fault = described(self.faults) or None
            last = to_json(self.unlogged)
            log.write("end", status=self.status.name.lower(), steps=self.steps, fault=fault, **last)
        except OSError as error:
            self.faults.append(error)

    def _observe(self) -> tuple[State, float]:
        """The robot's state, and when it was read."""
        state, began = self._read(self.pending.state)
        if self.guard is None:
            return state, began
        if self.steps:
            self.guard.check_move(self.pending.state, state)
        elif self.pending.action >= 0 and self.guard.objection(state, self.pending.predicted):
            # An earlier run's move cannot be sent again from here, so it is forgotten.
            self.pending = self.pending._replace(action=np.full_like(self.pending.action, -1))
            if self.checkpoint:
                self.checkpoint.replace(self.memory, self.pending)
        expected = (self.pending.predicted, self.pending.state) if self.steps else ()
        if not self.steps:
            self._warn_of(state)  # which takes time, so the reading after it is the one to use
        if self.guard.doubts(state, expected):
            doubted, (state, began) = state, self._read(state)
            self.guard.check_repeat(doubted, state)
        return state, began

    def _warn_of(self, start: State) -> None:
        explain = self.readings and self.readings.start_warning
        if explain and (warning := explain(start)):
            warnings.warn(warning, stacklevel=5)

    def _read(self, previous: State) -> tuple[State, float]:
        reading, began = self._ask("observe"), time.perf_counter()
        if self.guard is None:
            return from_json(reading, previous, "the robot's state"), began
        return self.guard.state(reading, previous), began

    def _order(self, state: State) -> list[Any]:
        """The arguments of the pending move, once it has passed its checks."""
        predicted = self.pending.predicted
        if self.guard and (objection := self.guard.objection(state, predicted)):
            raise ValueError(f"the move was not sent, because {objection}")
        if getattr(self.robot, "wants_targets", False) is not True:
            return [self.pending.order]
        target = self.guard.target(state, predicted) if self.guard else to_json(predicted)
        return [self.pending.order, target]

    def _move(self, order: list[Any], began: float) -> tuple[bool, Any]:
        """Sends the pending move. Returns whether it failed, and what the robot said of it."""
        if self.checkpoint:
            self.checkpoint.meanwhile(self.memory, self.pending)
        self.latencies[-1], failed, felt = time.perf_counter() - began, False, None
        try:
            felt = self._ask("move", *order)
        except MoveFailed:
            failed = True
        self.steps += 1
        if self.checkpoint:
            self.checkpoint.release_memory()
        return failed, felt

    def _contact(self, felt: Any, state: State) -> PyTree:
        """What the robot said of its last move, as the model's rules take it."""
        if felt is None or self.no_contact is None:
            return self.no_contact
        if self.readings and self.readings.contact:
            felt = self.readings.contact(felt, state)
        return from_json(felt, self.no_contact, "the robot's contact")

    def _ask(self, request: str, *arguments: Any) -> Any:
        with self.interrupts.allowed():
            return self.call(request, lambda: getattr(self.robot, request)(*arguments))
