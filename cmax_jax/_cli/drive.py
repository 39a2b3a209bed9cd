"""`cmax drive`: a robot in real time, with a domain's model."""

import contextlib
import dataclasses
import inspect
import json
import os
import re
import shlex
import sys
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import tyro

from cmax_jax._arrays import checks
from cmax_jax._cli import live, parsing
from cmax_jax._cli.driver import Session
from cmax_jax._experiments.machine import use_compilation_cache
from cmax_jax._viewer.address import Address


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Drives a robot to its goals. Exits 0 if it reached them all, or after a dry run."""

    command: Annotated[str | None, tyro.conf.arg(metavar="LINE")] = None
    """A command line that speaks the robot protocol."""
    adapter: Annotated[str | None, tyro.conf.arg(metavar="MODULE:CLASS")] = None
    """Or a robot in this process, such as cmax_domains.adapters:Franka or :Ros2."""
    adapter_options: Annotated[str, tyro.conf.arg(metavar="JSON")] = "{}"
    """The keywords of that class."""
    goal: Annotated[tuple[str, ...], tyro.conf.arg(metavar="JSON")] = ()
    """A goal, its name, or a list of goals. May be repeated. By default what the robot names."""
    agent: str = "cmax"
    """One of the domain's agents."""
    preset: str | None = None
    """By default that of the memory under --out, or else the domain's first."""
    set: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME=VALUE")] = ()
    """Changes one of the preset's settings."""
    seed: int = 0
    """The agent's random seed, and the instance from which the model's params come."""
    max_steps: int = 300
    """The most moves for each goal."""
    timeout: float = 10.0
    """Seconds that the robot may take over a request."""
    deadline: float | None = None
    """Seconds that may pass from a reading to its move."""
    out: Path | None = None
    """A folder for the memory and the step log. A later command keeps what was learnt."""
    forget_older_than: Annotated[int | None, tyro.conf.arg(metavar="MOVES")] = None
    """First forget the wrong moves that at least so many moves have followed. 0 forgets all."""
    dry_run: bool = False
    """Print the first plan without moving."""
    view: bool = False
    """Show the robot in a browser as it moves."""
    view_bind: str = Address.bind
    """The viewer's IPv4 address. With the default, only this machine can connect."""
    view_port: int = Address.port
    """The viewer's port. If it is in use, the next free one is taken."""
    traceback: bool = False
    """Show where an error was raised."""


def main(words: Sequence[str]) -> int:
    """Runs the command."""
    words, point = _without_point(list(words))
    options, task = parsing.parse_command(Options, "drive", words)
    if (options.command is None) == (options.adapter is None):
        raise ValueError("give either --command or --adapter")
    checks.check_count("seed", options.seed, least=0)
    checks.check_count("max_steps", options.max_steps, least=0)
    checks.check_count("forget_older_than", options.forget_older_than or 0, least=0)
    checks.check_number("timeout", options.timeout)
    goals = [_goal(text) for text in options.goal] + ([point] if point else [])
    if not isinstance(keywords := _json("adapter_options", options.adapter_options), dict):
        raise ValueError(f"adapter_options must be a JSON object, got {options.adapter_options}")
    flag = inspect.signature(parsing.find_domain(task.name)).parameters.get("goal")
    if goals and flag:
        first = _first_goal(goals[0])
        as_json = str in (flag.annotation, *typing.get_args(flag.annotation))
        numbers = map(str, first if isinstance(first, list) else [first])
        words = ["--goal", *([json.dumps(first)] if as_json else numbers)]
        task = dataclasses.replace(task, flags=(*task.flags, *words))
    use_compilation_cache()
    with contextlib.redirect_stdout(sys.stderr):
        domain = task.build()[1]
        print(domain.about, end="\n" * bool(domain.about))
    session = Session(
        name=task.name,
        domain=domain,
        adapter=options.adapter,
        adapter_options=keywords,
        command=None if options.command is None else split_command(options.command),
        goals=goals,
        forget_older_than=options.forget_older_than,
        changes=parsing.changes(options.set, None, None),
        **{name: getattr(options, name) for name in _AS_GIVEN},
    )
    if not options.view:
        return session.run()
    with live.watching(task, options.seed, Address(options.view_bind, options.view_port)) as watch:
        return dataclasses.replace(session, watch=watch).run()


_AS_GIVEN = "agent", "preset", "seed", "max_steps", "timeout", "deadline", "out", "dry_run"


def split_command(line: str) -> list[str]:
    """Into words, as the system's shell would."""
    return shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)


def _goal(text: str) -> Any:
    """A name needs no quotes."""
    is_name = re.fullmatch(r"[^\W\d][\w ./-]*", text) and text not in ("true", "false", "null")
    return text if is_name else _json("goal", text)


def _json(name: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{name} must be JSON, got {text!r:.80}: {error}") from None


def _without_point(words: list[str]) -> tuple[list[str], list[float] | None]:
    """Takes out `--goal X Y Z`, which is how `cmax run` has a goal that is a domain's flag."""
    for at in (at for at, word in enumerate(words) if word == "--goal"):
        numbers = []
        with contextlib.suppress(ValueError):
            for word in words[at + 1 :]:
                numbers.append(float(word))
        if len(numbers) > 1:
            return words[:at] + words[at + 1 + len(numbers) :], numbers
    return words, None


def _first_goal(goal: Any) -> Any:
    while isinstance(goal, list) and goal and isinstance(goal[0], list | dict):
        goal = goal[0]
    return goal
