"""The real-time loop: read the robot, learn and plan in one device call, move."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.memory_checks import check_owner
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks
from cmax_jax._arrays.types import State
from cmax_jax._files import held
from cmax_jax._robot import saving, timeouts
from cmax_jax._robot.checkpoint import Checkpoint
from cmax_jax._robot.interrupts import Interrupts
from cmax_jax._robot.log import FORMAT, StepLog
from cmax_jax._robot.readings import Readings, from_json, to_json
from cmax_jax._robot.robot import MoveFailed, Robot
from cmax_jax._robot.tick import Pending, compiled_tick
from cmax_jax._search.status import Status


@dataclasses.dataclass(frozen=True)
class Step:
    """A move that is about to be sent.

    Attributes:
        number: How many moves the memory has learnt from so far.
        state: What the robot reported.
        action: What it is about to do.
        plan: The states that the agent expects next.
        value: g + V of the best leaf.
        surprised: Whether the previous move ended somewhere other than the model said.
        latency: Seconds from the reading until now. The log and the callback are still to come.
    """

    number: int
    state: State
    action: int
    plan: State
    value: float
    surprised: bool
    latency: float


@dataclasses.dataclass(frozen=True)
class Report:
    """How a run on a robot went.

    Attributes:
        status: How it ended; `RUNNING` after a dry run or a fault.
        steps: The moves that the robot completed in this run.
        memory: All that the agent knows now.
        latencies: For each reading, the seconds until its move was sent, or the run ended.
        missed_deadlines: How many of them exceeded the deadline.
    """

    status: Status
    steps: int
    memory: Memory
    latencies: np.ndarray
    missed_deadlines: int


class RobotFault(RuntimeError):
    """A run ended on an exception, which is its `__cause__`. `report` has the memory."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message)
        self.report = report


def execute(
    agent: Agent,
    robot: Robot,
    memory: Memory,
    *,
    max_steps: int = 1000,
    deadline: float | None = None,
    timeout: float | None = None,
    callback: Callable[[Step], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    log: str | os.PathLike[str] | None = None,
    dry_run: bool = False,
    program_key: str | None = None,
    readings: Readings | None = None,
    retarget: bool = False,
) -> Report:
    """Drives a robot to the memory's goal. Compiles before the first move, and never after.

    However the run ends, `robot.stop` is called and no move follows it.

    Args:
        agent: Who decides.
        robot: Who moves.
        memory: From `agent.init`, or from an earlier run. It is not changed.
        max_steps: The most moves to send.
        deadline: Seconds from a reading to its move. A late one is counted, and still sent.
        timeout: Seconds for each call to the robot, after which it is a fault.
        callback: Called before each move. If it raises, the move is not sent.
        checkpoint: A file that keeps the memory, with a journal beside it. If it exists, the run
            continues from it instead of from `memory`, which must have the same goal and params.
        log: A file to which each step is appended.
        dry_run: Plan once and call the callback, but neither move nor save.
        program_key: Keeps the compiled agent on disk, so that a restart does not trace it again.
            It must change with the model's data, as for `keep_compiled`.
        readings: What the robot may report, such as a domain's. Any other reading is a fault.
        retarget: Takes a checkpoint of another goal too, with what it knows of the world.

    Raises:
        RobotFault: If the robot, its reading, the callback or a file failed. Ctrl-C and SIGTERM
            pass through as `KeyboardInterrupt` and `SystemExit`, once the robot is stopped.
    """
    checks.check_instance("agent", agent, Agent)
    checks.check_instance("memory", memory, Memory)
    checks.check_instance("program_key", program_key, str, type(None))
    checks.check_count("max_steps", max_steps, least=0)
    for name in ("observe", "move", "stop"):
        checks.check_function(f"robot.{name}", getattr(robot, name, None))
    for name, seconds in (("deadline", deadline), ("timeout", timeout)):
        if seconds is not None:
            checks.check_number(name, seconds)
    checks.check_instance("readings", readings, Readings, type(None))
    path, log_path = (Path(file) if file else None for file in (checkpoint, log))
    with contextlib.ExitStack() as stack:
        for name, file in (("checkpoint", path), ("log", log_path)):
            if file and file.parent.is_dir():
                stack.enter_context(held(file, name))
        memory, pending = _resume(agent, memory, path, retarget, program_key)
        if program_key is None:  # otherwise it shows while tracing, which this would bring back
            check_owner(core_of(agent), memory)
        step_log = stack.enter_context(contextlib.closing(StepLog(log_path)))
        step_log.write("start", format=FORMAT, goal=_shown(memory.goal))
        interrupts = stack.enter_context(Interrupts())
        call = stack.enter_context(timeouts.limited(timeout, robot.stop))
        run = _Run(agent, robot, memory, pending, interrupts, call, readings)
        try:
            with interrupts.allowed():
                tick = compiled_tick(agent, run.memory, run.pending, program_key)
            if path and not dry_run:
                run.checkpoint = Checkpoint(path, agent, run.memory, run.pending)
            run.drive(tick, max_steps, callback, step_log, dry_run)
        except BaseException as error:
            run.faults.append(error)
        run.finish(step_log)

    late = sum(latency > deadline for latency in run.latencies) if deadline else 0
    report = Report(run.status, run.steps, run.memory, np.array(run.latencies), late)
    if run.faults and not isinstance(run.faults[0], Exception):
        raise run.faults[0]
    if run.faults:
        raise RobotFault(_described(run.faults), report) from run.faults[0]
    return report


def _resume(
    agent: Agent, memory: Memory, path: Path | None, retarget: bool, key: str | None
) -> tuple[Memory, Pending]:
    if path is None or not path.exists():
        return memory, Pending.none(memory)
    saved, pending = saving.load(path, agent, memory, key)
    for name in ("params", "goal"):
        there, here = (jax.tree.leaves(getattr(m, name)) for m in (saved, memory))
        if all(map(jnp.array_equal, there, here)):
            continue
        if name == "goal" and retarget:
            return agent.retarget(saved, memory.goal), Pending.none(saved)
        raise ValueError(f"checkpoint {path} was saved for a different {name}")
    return saved, pending


def _shown(goal: Any) -> Any:
    """The goal for the log, unless it is something large such as an image."""
    leaves = jax.tree.leaves(goal)
    plain = all(isinstance(leaf.dtype, np.dtype) for leaf in leaves)
    return to_json(goal) if plain and sum(leaf.size for leaf in leaves) <= 256 else None


def _described(faults: list[BaseException]) -> str:
    return "; then ".join(f"{type(fault).__name__}: {fault}" for fault in faults)


class _Run:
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
        self.call, self.readings, self.by_name = call, readings, False
        self.checkpoint: Checkpoint | None = None
        # Each tick donates the memory's buffers, so it gets its own.
        self.memory, self.pending = jax.tree.map(jnp.copy, memory), jax.device_get(pending)
        self.status, self.steps = Status.RUNNING, 0
        self.latencies: list[float] = []
        self.faults: list[BaseException] = []

    def drive(
        self,
        compiled: jax.stages.Compiled,
        max_steps: int,
        callback: Callable[[Step], object] | None,
        log: StepLog,
        dry_run: bool,
    ) -> None:
        """Moves until there is a status."""
        failed = False
        while True:
            # After a failure there may be nothing left to read, and the lesson must not be lost.
            reading = None if failed else self._ask("observe")
            began = time.perf_counter()
            state = self.pending.state if failed else self._state(reading)
            first, may_move = np.bool_(self.steps == 0), np.bool_(self.steps < max_steps)
            flags = first, may_move, np.bool_(failed)
            self.memory, outputs = compiled(self.memory, self.pending, state, *flags)
            self.pending, number, seen, chosen = jax.tree.map(np.asarray, outputs)
            self.status = Status(int(chosen.status))
            if self.checkpoint:
                self.checkpoint.note(self.pending, state, flags, bool(seen.wrong))
            self.latencies.append(time.perf_counter() - began)
            if self.status != Status.RUNNING:
                return
            action, value = int(self.pending.action), float(chosen.value)
            step = Step(
                int(number), state, action, chosen.plan, value, bool(seen.wrong), self.latencies[-1]
            )
            log.write("step", **{k: to_json(v) for k, v in vars(step).items() if k != "plan"})
            if callback:
                with self.interrupts.allowed():
                    callback(step)
            if dry_run:
                return
            failed = self._move(began)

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
            fault = _described(self.faults) or None
            log.write("end", status=self.status.name.lower(), steps=self.steps, fault=fault)
        except OSError as error:
            self.faults.append(error)

    def _state(self, reading: Any) -> State:
        if self.readings is None:
            return from_json(reading, self.pending.state, "the robot's state")
        self.by_name = isinstance(reading, Mapping)
        return self.readings.state(reading, self.pending.state)

    def _move(self, began: float) -> bool:
        """Sends the pending move, and says whether it failed."""
        order: list[Any] = [int(self.pending.action)]
        if getattr(self.robot, "wants_targets", False) is True:
            target = to_json(self.pending.predicted)
            names = self.readings.names if self.readings and self.by_name else None
            order.append(dict(zip(names, target, strict=True)) if names else target)
        if self.checkpoint:
            self.checkpoint.meanwhile(self.memory, self.pending)
        self.latencies[-1], failed = time.perf_counter() - began, False
        try:
            self._ask("move", *order)
        except MoveFailed:
            failed = True
        self.steps += 1
        if self.checkpoint:
            self.checkpoint.release_memory()
        return failed

    def _ask(self, request: str, *arguments: Any) -> Any:
        with self.interrupts.allowed():
            return self.call(request, lambda: getattr(self.robot, request)(*arguments))
