"""`cmax drive --view`: a process of the lowest priority reads the step log, and shows it.

The driver only appends to its log, so no move waits for the viewer, or fails with it.
"""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmax_jax._cli import parsing
from cmax_jax._experiments import films
from cmax_jax._experiments.domain import Domain, Settings
from cmax_jax._experiments.machine import use_compilation_cache
from cmax_jax._robot.readings import from_json, to_json
from cmax_jax._rollout.records import Trajectory
from cmax_jax._search.system import System
from cmax_jax._viewer.address import Address
from cmax_jax._viewer.shapes import Film, Shape

Watch = Callable[[Path | None, list[Any], Settings], Path]
"""Starts the viewer, given any log, the goals and the agent's settings. Returns the log to use."""


@contextlib.contextmanager
def watching(task: parsing.Task, seed: int, address: Address) -> Iterator[Watch]:
    """At the end, the viewer stays for someone at a terminal until they have seen enough."""
    if task.build()[1].view is None:
        raise ValueError(f"view needs a domain that has a 3D view, and {task.name} has none")
    address.check()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def watch(log: Path | None, goals: list[Any], settings: Settings) -> Path:
            log = log or folder / "steps.jsonl"
            job = {
                "task": [task.name, task.flags, task.program],
                "address": dataclasses.astuple(address),
                "driver": os.getpid(),
                "log": str(log),
                "offset": log.read_bytes().rfind(b"\n") + 1 if log.exists() else 0,
                "seed": seed,
                "goals": to_json(goals),
                "settings": dict(settings),
            }
            (folder / "job.json").write_text(json.dumps(job), encoding="utf-8")
            viewer = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, folder / "job.json"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                process_group=0,  # Ctrl-C is for the driver
                env=os.environ | {"JAX_PLATFORMS": "cpu"},  # an accelerator is the driver's
            )
            stack.callback(viewer.wait)
            stack.callback(viewer.kill)
            with contextlib.suppress(AttributeError, OSError):  # not every system has both
                os.setpriority(os.PRIO_PROCESS, viewer.pid, 19)
                os.sched_setscheduler(viewer.pid, os.SCHED_IDLE, os.sched_param(0))
            return log

        yield watch
        if sys.stdin and sys.stdin.isatty():
            with contextlib.suppress(EOFError, KeyboardInterrupt):
                input("The robot has stopped. Press Enter to close the viewer. ")


class Follower:
    """Makes films of a growing step log. A real world is unknown, so no simulated one is shown."""

    def __init__(
        self,
        domain: Domain,
        log: Path,
        offset: int,
        seed: int,
        goals: list[Any],
        settings: Settings,
    ) -> None:
        self._domain, self._log, self._offset, self._settings = domain, log, offset, settings
        self._trial, self._goals = jax.jit(domain.make_trial)(np.int32(seed)), iter(goals)
        self._trial = self._trial._make([self._trial.key, *jax.device_get(self._trial[1:])])
        self._states: list[Any] = []
        self._moves: list[Trajectory] = []
        self._sent: dict[str, Any] | None = None
        self._earlier_goals: list[Shape] = []
        self._goal_since = 0  # the first frame of the present goal

    def news(self) -> Film | None:
        """The drive so far, if the log has more of it."""
        with contextlib.suppress(FileNotFoundError), self._log.open("rb") as file:
            file.seek(self._offset)
            *lines, _ = file.read().split(b"\n")  # the last is not whole yet
            self._offset += sum(len(line) + 1 for line in lines)
            events = [json.loads(line) for line in lines]
            for event in events:
                self._note(event)
            if events and self._states:
                return self._film(events[-1].get("status", "driving").replace("_", " "))
        return None

    def _note(self, event: dict[str, Any]) -> None:
        like, sent = self._trial.start, self._sent
        self._sent = event if event["event"] == "step" else None
        if event["event"] == "start":
            # The frame in which the robot arrived still shows the goal that it arrived at.
            if self._moves and (until := len(self._moves) + 1) > self._goal_since:
                self._earlier_goals = [
                    _between(shape, 0, until)
                    for shape in self._film("").shapes
                    if shape.role == "goal"
                ]
                self._goal_since = until
            self._trial = self._trial._replace(goal=from_json(next(self._goals), self._trial.goal))
        elif "state" in event and (sent or not self._states):
            self._states.append(from_json(event["state"], like))
            if sent:
                self._moves.append(self._move(sent["action"], sent["predicted"], event))

    def _move(self, action: Any, predicted: Any, after: dict[str, Any]) -> Trajectory:
        aim, felt = from_json(predicted, self._trial.start), self._domain.model.no_contact
        felt = jax.tree.map(np.asarray, felt)
        is_control = isinstance(self._domain.model, System)
        row: Any = (
            None,
            np.int32(0 if is_control else action),
            np.bool_(after.get("surprised")),
            aim,
        )
        row += (
            jax.tree.map(lambda leaf: leaf[None], aim),
            from_json(after.get("contact", felt), felt),
        )
        return Trajectory(*row)

    def _film(self, status: str) -> Film:
        # The blank row gives the arrays their shapes while there is no move.
        rows = [self._move(0, self._states[0], {}), *self._moves]
        moves = dataclasses.replace(
            jax.tree.map(lambda *leaves: np.stack(leaves)[1:], *rows),
            states=jax.tree.map(lambda *leaves: np.stack(leaves), *self._states),
        )
        title = f"{status.capitalize()}: {len(self._moves)} moves"
        film = films.film_of(self._domain, self._trial, moves, self._settings, title)
        shapes = [
            dataclasses.replace(shape, role="told") if shape.role == "absent" else shape
            for shape in film.shapes
            if shape.role not in ("real", "goal")
        ]
        goals = [_between(shape, self._goal_since) for shape in film.shapes if shape.role == "goal"]
        return film._replace(shapes=[*shapes, *self._earlier_goals, *goals])


def _between(shape: Shape, first: int, until: int = 2**30) -> Shape:
    """The shape, shown in no frame before `first` or from `until` on."""
    since = np.maximum(shape.since, first)
    end = np.minimum(shape.since.astype(np.int64) + shape.lasts, until)
    return dataclasses.replace(shape, since=since, lasts=np.maximum(end - since, 0))


def _show(job: dict[str, Any]) -> None:
    from cmax_jax._viewer import pages  # the driver never imports viser

    use_compilation_cache()
    with warnings.catch_warnings(action="ignore"):  # the driver has given them
        domain = parsing.Task(*job["task"]).build()[1]
    given = (job[name] for name in ("offset", "seed", "goals", "settings"))
    follower = Follower(domain, Path(job["log"]), *given)

    def news() -> Film | None:
        if os.name == "posix" and os.getppid() != job["driver"]:  # it was killed
            sys.exit()
        return follower.news()

    pages.serve(Address(*job["address"]), news, live=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        _show(json.loads(Path(sys.argv[1]).read_bytes()))
