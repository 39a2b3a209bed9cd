"""`cmax drive`, with the domain's arguments as JSON. See docs/hardware.md."""

import functools
import json
import os
import signal
import sys
from pathlib import Path

import tyro

import cmax_jax as cx
from cmax_jax._cli import parsing
from cmax_jax._cli.drive import split_command
from cmax_jax._cli.driver import Session, load_agent, preset_of, show

__all__ = ["drive", "load_agent", "load_domain", "main", "saved_preset", "show"]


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
    return Session(
        name=domain,
        domain=load_domain(domain, options),
        adapter=robot,
        command=None if command is None else split_command(command),
        goals=[] if goal is None else [json.loads(goal)],
        agent=agent,
        preset=preset,
        seed=seed,
        max_steps=max_steps,
        timeout=timeout,
        deadline=deadline,
        out=out,
        dry_run=dry_run,
    ).run()


@functools.cache
def load_domain(domain: str, options: str) -> cx.Domain:
    """An installed domain, or one's own."""
    return parsing.build_domain(domain, json.loads(options))


def saved_preset(task: cx.Domain, agent: str, example: cx.Trial, path: Path) -> str | None:
    """The first preset that can open a saved memory."""
    return preset_of(path, task, agent, {})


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
