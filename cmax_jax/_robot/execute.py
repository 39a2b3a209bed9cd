"""One run on a robot: its checks, its files, and how it ends."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.memory_checks import check_owner
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks
from cmax_jax._files import held
from cmax_jax._robot import timeouts
from cmax_jax._robot.checkpoint import Checkpoint
from cmax_jax._robot.interrupts import Interrupts
from cmax_jax._robot.log import FORMAT, StepLog
from cmax_jax._robot.loop import Run, Step, described
from cmax_jax._robot.readings import Readings, to_json
from cmax_jax._robot.resume import resumed
from cmax_jax._robot.robot import Robot
from cmax_jax._robot.tick import Pending, compiled_tick
from cmax_jax._search.status import MOSTLY_WRONG, Status, is_mostly_wrong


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
        callback: Called before each move. If it raises, the move is not sent. It may return
            `Forget`.
        checkpoint: A file that keeps the memory, with a journal beside it. If it exists, the run
            continues from it instead of from `memory`, which must have the same goal and params.
        log: A file to which each step is appended.
        dry_run: Plan once and call the callback, but neither move nor save.
        program_key: Any string keeps the compiled agent on disk. A restart traces the agent, and
            compiles it only if it has changed.
        readings: What the robot may report and be sent, such as a domain's. All else is a fault.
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
    if agent.model.proposals and getattr(robot, "wants_targets", False) is not True:
        raise ValueError("the model proposes moves, so the robot must have wants_targets = True")
    path, log_path = (Path(file) if file else None for file in (checkpoint, log))
    with contextlib.ExitStack() as stack:
        for name, file in (("checkpoint", path), ("log", log_path)):
            if file and file.parent.is_dir():
                stack.enter_context(held(file, name))
        if path and path.exists():
            memory, pending = resumed(path, agent, memory, bool(retarget), program_key)
        else:
            pending = Pending.none(memory)
        if program_key is None:  # otherwise it shows while tracing, which this would bring back
            check_owner(core_of(agent), memory)
        step_log = stack.enter_context(contextlib.closing(StepLog(log_path)))
        step_log.write("start", format=FORMAT, goal=_shown(memory.goal))
        interrupts = stack.enter_context(Interrupts())
        call = stack.enter_context(timeouts.limited(timeout, robot))
        run = Run(agent, robot, memory, pending, interrupts, call, readings)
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
    if is_mostly_wrong(run.steps, run.wrong_moves):
        warnings.warn(f"in this run {MOSTLY_WRONG}", stacklevel=2)
    if run.faults and not isinstance(run.faults[0], Exception):
        raise run.faults[0]
    if run.faults:
        raise RobotFault(described(run.faults), report) from run.faults[0]
    return report


def _shown(goal: Any) -> Any:
    """The goal for the log, unless it is something large such as an image."""
    leaves = jax.tree.leaves(goal)
    plain = all(isinstance(leaf.dtype, np.dtype) for leaf in leaves)
    return to_json(goal) if plain and sum(leaf.size for leaf in leaves) <= 256 else None
