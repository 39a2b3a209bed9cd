"""Keeps a running memory on disk without making the robot wait for it."""

import glob
import os
import threading
import time
import uuid
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import trees
from cmax_jax._files import append_whole, open_to_append, sync_folder
from cmax_jax._robot import journal, saving
from cmax_jax._robot.tick import Pending

_SAVE_SECONDS = 2.0
_HEAD_START_SECONDS = 0.002
"""For the move to be sent, before the writer competes for the interpreter."""


class Checkpoint:
    """A line in the journal before each move, and now and then the whole memory during one."""

    def __init__(self, path: Path, agent: Agent, memory: Memory, pending: Pending) -> None:
        self._path, self._agent, self._run, self._ticks = path, agent, uuid.uuid4().hex, 0
        for left in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            left.unlink(missing_ok=True)
        self._save(memory, pending, 0)
        journal.path_of(path).unlink(missing_ok=True)
        self._journal = open_to_append(journal.path_of(path))
        append_whole(self._journal, journal.first_line(self._run))
        sync_folder(path.parent)
        self._saved_at, self._copied = time.monotonic(), threading.Event()
        self._copied.set()
        self._writer = ThreadPoolExecutor(1)
        self._work: Future[None] = self._writer.submit(os.fsync, self._journal)

    def replace(self, memory: Memory, pending: Pending) -> None:
        """Saves a memory or a move that was changed between two ticks."""
        self._work.result()
        self._save(memory, pending, self._ticks)

    def note(self, pending: Pending, state: Any, flags: tuple[Any, ...], surprised: bool) -> None:
        """Records a tick. Only a wrong move is worth a wait for the disk itself."""
        append_whole(self._journal, journal.line(pending, state, flags))
        self._ticks += 1
        if surprised:
            os.fsync(self._journal)

    def meanwhile(self, memory: Memory, pending: Pending) -> None:
        """Starts what can be done while the robot moves. An earlier failure is raised here."""
        if not self._work.done():
            return
        self._work.result()
        if time.monotonic() - self._saved_at < _SAVE_SECONDS:
            self._work = self._writer.submit(os.fsync, self._journal)
            return
        self._copied.clear()
        self._saved_at = time.monotonic()
        self._work = self._writer.submit(self._copy_and_save, memory, pending, self._ticks)

    def release_memory(self) -> None:
        """Returns once the next tick may reuse the memory's buffers."""
        self._copied.wait()

    def close(self, memory: Memory, pending: Pending) -> None:
        """Leaves one file that has everything."""
        self._writer.shutdown()
        os.close(self._journal)
        saving.save(self._path, self._agent, memory, pending)
        journal.path_of(self._path).unlink(missing_ok=True)

    def _copy_and_save(self, memory: Memory, pending: Pending, ticks: int) -> None:
        try:
            time.sleep(_HEAD_START_SECONDS)
            memory = jax.tree.map(
                lambda leaf: leaf.copy() if trees.is_key(leaf) else np.array(leaf), memory
            )
        finally:
            self._copied.set()
        os.fsync(self._journal)
        self._save(memory, pending, ticks)

    def _save(self, memory: Memory, pending: Pending, ticks: int) -> None:
        saving.save(self._path, self._agent, memory, pending, run=self._run, ticks=str(ticks))
