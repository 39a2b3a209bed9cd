"""The ticks since a checkpoint was written, from which its memory is brought up to date.

A line is far quicker to write than a memory. The first names the run, and each other is a tick.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays.names import named
from cmax_jax._robot.tick import Pending, compiled_tick, no_contact

FORMAT = 1


def path_of(checkpoint: Path) -> Path:
    """Beside the checkpoint."""
    return checkpoint.with_name(f"{checkpoint.name}.journal")


def first_line(run: str) -> bytes:
    """Ties the journal to the checkpoints of one run."""
    return json.dumps({"format": FORMAT, "run": run}).encode() + b"\n"


def line(pending: Pending, state: Any, flags: tuple[Any, ...]) -> bytes:
    """A tick's reading, its flags with any contact, and the move that it chose."""
    leaves = jax.tree.leaves((pending, state, flags))
    return json.dumps([np.asarray(leaf).tolist() for leaf in leaves]).encode() + b"\n"


def replayed(
    checkpoint: Path,
    about: dict[str, str],
    agent: Agent,
    memory: Memory,
    pending: Pending,
    key: str | None,
    lacking: set[str],
) -> tuple[Memory, Pending]:
    """The checkpoint's memory and move, after the later ticks. Its file lacks the named arrays."""
    ticks = list(_ticks(path_of(checkpoint), about.get("run")))[int(about.get("ticks", 0)) :]
    if not ticks:
        return memory, pending
    pending = jax.device_get(pending)
    tick = compiled_tick(agent, memory, pending, key)
    flags = *[np.False_] * 3, no_contact(agent)
    like, structure = jax.tree.flatten((pending, pending.state, flags))
    # A line ends with its contact, which lacks the same fields as those in the file's history.
    contact = named(flags[-1], "memory/history/moves/contact")
    absent = [at for at, name in enumerate(contact, len(like) - len(contact)) if name in lacking]
    for numbers in ticks:
        for at in absent:
            numbers.insert(at, np.zeros_like(like[at]))
        leaves = [np.array(each, leaf.dtype) for each, leaf in zip(numbers, like, strict=True)]
        # The move that was sent counts, even if another machine would now choose otherwise.
        sent, state, flags = jax.tree.unflatten(structure, leaves)
        memory, pending = tick(memory, pending, state, *flags)[0], sent
    return memory, pending


def _ticks(path: Path, run: str | None) -> Iterator[list[Any]]:
    try:
        # What follows the last newline was cut short, before its move was sent.
        *lines, _ = path.read_bytes().split(b"\n")
    except FileNotFoundError:
        return
    try:
        head = json.loads(lines[0]) if lines else {}
        if run is None or head.get("run") != run:
            return
        version, ticks = head["format"], list(map(json.loads, lines[1:]))
    except (AttributeError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged: delete it to lose only the last moments") from error
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}; this release reads {FORMAT}")
    yield from ticks
