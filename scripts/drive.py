"""Drives a robot to its goal with a domain's model. See docs/hardware.md."""

import contextlib
import functools
import importlib.metadata
import json
import os
import pkgutil
import shlex
import signal
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import tyro

import cmax_jax as cx


def drive(
    domain: str,
    robot: str | None = None,
    command: str | None = None,
    options: str = "{}",
    goal: str | None = None,
    agent: str = "cmax",
    preset: str | None = None,
    seed: int = 0,
    max_steps: int = 300,
    timeout: float = 10.0,
    deadline: float | None = None,
    out: Path | None = None,
    dry_run: bool = False,
) -> int:
    """Drives a robot to its goal. Exits 0 at the goal or after a dry run.

    Args:
        domain: An installed domain's name, or module:function.
        robot: The robot as module:Class.
        command: Or a command line that speaks the JSON-lines protocol.
        options: The domain function's arguments, as a JSON object.
        goal: The goal as JSON. By default the one that the robot names.
        agent: One of the domain's agents.
        preset: One of its presets. By default that of the memory under --out, or else the first.
        seed: The agent's random seed, and the instance from which the model's params come.
        max_steps: The most moves to send.
        timeout: Seconds that the robot may take over a request.
        deadline: Seconds that a decision should take.
        out: A folder for the step log and the memory. The same command continues from it.
        dry_run: Print the first plan without moving.
    """
    if (robot is None) == (command is None):
        raise ValueError("give either --robot or --command")
    task, checkpoint = load_domain(domain, options), out and out / "memory.safetensors"
    key = None if task.identity is None else f"{domain} {task.identity} {agent}"
    example = cx.keep_compiled(task.make_trial, key)(jax.numpy.int32(seed))
    if preset is None and checkpoint and checkpoint.exists():
        preset = saved_preset(task, agent, example, checkpoint, key)
    preset = preset or next(
        (name for name, agents in task.presets.items() if agent in agents), None
    )
    planner, init = load_agent(task, agent, preset), load_init(task, agent, preset, key)
    if out:
        out.mkdir(parents=True, exist_ok=True)

    with contextlib.ExitStack() as stack:
        if robot is not None:
            machine = pkgutil.resolve_name(robot)()
        else:
            machine = stack.enter_context(
                cx.ProcessRobot(shlex.split(command or ""), timeout=timeout)
            )
        target = getattr(machine, "goal", None) if goal is None else json.loads(goal)
        # The start only fixes the shapes of states: execute reads the real one.
        blank = init(example.key, example.start, example.goal, example.params)
        target = cx.from_json(target, like=blank.goal, name="the goal (--goal)")
        report = cx.execute(
            planner,
            machine,
            init(example.key, example.start, target, example.params),
            max_steps=max_steps,
            timeout=timeout,
            deadline=deadline,
            callback=lambda step: show(step, dry_run),
            checkpoint=checkpoint,
            log=out and out / "steps.jsonl",
            dry_run=dry_run,
            program_key=key and f"{key} {preset}",
        )
    median, worst = 1000 * np.percentile(report.latencies, [50, 100])
    print(f"{report.status.name} after {report.steps} moves. {report.status.advice}")
    print(f"Planning: median {median:.1f} ms, worst {worst:.1f} ms, {report.missed_deadlines} late")
    return int(report.status not in (cx.Status.GOAL, cx.Status.RUNNING))


@functools.cache
def load_domain(domain: str, options: str) -> cx.Domain:
    """An installed domain, or one's own."""
    installed = importlib.metadata.entry_points(group="cmax_jax.domains")
    name = installed[domain].value if domain in installed.names else domain
    return pkgutil.resolve_name(name)(**json.loads(options))


@functools.cache
def load_agent(task: cx.Domain, agent: str, preset: str | None) -> cx.Agent:
    """Cached, so that several runs in one process compile once."""
    return task.recipe(agent, preset)()


@functools.cache
def load_init(
    task: cx.Domain, agent: str, preset: str | None, key: str | None
) -> Callable[..., cx.Memory]:
    """The agent's `init`, which a restart does not trace again."""
    planner = load_agent(task, agent, preset)
    return cx.keep_compiled(planner.init, key and f"{key} {preset}", task.make_trial)


def saved_preset(
    task: cx.Domain, agent: str, example: cx.Trial, path: Path, key: str | None = None
) -> str | None:
    """The first preset that can open a saved memory."""
    for preset in task.presets:
        with contextlib.suppress(ValueError):
            planner = load_agent(task, agent, preset)
            cx.load_memory(path, planner, load_init(task, agent, preset, key)(*example[:4]))
            return preset
    return None


def show(step: cx.Step, with_plan: bool) -> None:
    """Prints a move before it is sent."""
    note = " (the last move was a surprise)" * step.surprised + f"; plan:\n{step.plan}" * with_plan
    print(f"{step.number}: action {step.action}, value {step.value:.1f}{note}", flush=True)


def main() -> int:
    """Turns every way of ending into an exit code and a cause."""
    sys.path.append(os.getcwd())
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        return tyro.cli(drive)
    except KeyboardInterrupt:
        cause, code = "stopped by SIGINT", 130
    except SystemExit as stop:
        if not isinstance(stop.code, int) or stop.code <= 128:
            raise
        cause, code = f"stopped by {signal.Signals(stop.code - 128).name}", stop.code
    except (cx.RobotFault, ConnectionError, TimeoutError) as fault:
        cause, code = f"fault: {fault}", 3
    except (AttributeError, ImportError, OSError, TypeError, ValueError) as error:
        cause, code = str(error), 2
    print(f"drive: {cause}", file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(main())
