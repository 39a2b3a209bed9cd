"""A robot's session: one memory, one robot, and its goals in turn."""

import contextlib
import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.policy import Memory
from cmax_jax._cli import parsing
from cmax_jax._cli.live import Watch
from cmax_jax._experiments.domain import Domain, preset_name, settings_of
from cmax_jax._experiments.plan import changed_settings
from cmax_jax._files import held, write_atomically
from cmax_jax._robot import saving
from cmax_jax._robot.execute import Report, Step, execute
from cmax_jax._robot.process import ProcessRobot
from cmax_jax._robot.readings import from_json, to_json
from cmax_jax._robot.resume import resumed
from cmax_jax._robot.robot import Robot
from cmax_jax._search.status import Status
from cmax_jax._stored.programs import keep_compiled

_GOALS_FORMAT = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Session:
    """What the flags of `cmax drive` come to."""

    name: str
    domain: Domain
    adapter: str | None
    adapter_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    command: list[str] | None
    goals: list[Any]  # each a goal or a list of them; if there are none, the robot names them
    agent: str
    preset: str | None
    changes: Mapping[str, float] = dataclasses.field(default_factory=dict)
    seed: int
    max_steps: int
    timeout: float
    deadline: float | None
    out: Path | None
    dry_run: bool
    forget_older_than: int | None = None
    watch: Watch | None = None

    def run(self) -> int:
        """Drives to each goal, and returns the exit code."""
        domain, checkpoint = self.domain, self.out and self.out / "memory.safetensors"
        with contextlib.ExitStack() as stack:
            if self.out and checkpoint:  # before the robot starts, which another driver may have
                self.out.mkdir(parents=True, exist_ok=True)
                stack.enter_context(held(checkpoint, "out"))
            preset = self.preset
            if preset is None and checkpoint and checkpoint.exists():
                preset = preset_of(checkpoint, domain, self.agent, self.changes)
            preset = preset_name(domain, self.agent, preset, self.changes)
            agent = load_agent(domain, self.agent, preset, *self.changes.items())
            if sys.stderr.isatty():
                what = f"the {self.agent} agent ({preset} preset)"
                print(f"Preparing {what}. The first time, it has to be compiled.", file=sys.stderr)
            key = domain.identity or ""
            trial = keep_compiled(domain.make_trial, key)(jnp.int32(self.seed))
            key = key and f"{key} {self.agent} {preset} {dict(self.changes)}"
            init = keep_compiled(agent.init, key)
            # The start only fixes the shapes of states: the loop reads the real one.
            blank = init(*trial[:4])
            goals = self._read_goals(self.goals, blank)
            if self.forget_older_than is not None:
                self._forget(agent, blank, checkpoint)
            robot = self._connect(stack)
            if not goals:
                goals = self._read_goals([getattr(robot, "goal", None)], blank)
            return self._visit(
                agent, robot, goals, lambda goal: init(*trial._replace(goal=goal)[:4]), key, preset
            )

    def _read_goals(self, given: list[Any], blank: Memory) -> list["_Goal"]:
        """Refuses the whole list if the domain knows that one of its goals cannot be reached."""
        read, check, goals = self.domain.read_goal, self.domain.check_goal, []
        written = [
            g for each in given for g in (_listed(each) if read else _goals(each, blank.goal))
        ]
        for number, goal in enumerate(written, 1):
            shown = json.dumps(goal, default=to_json) if read else _brief(goal)
            try:
                if read:
                    goal = blank.goal if goal is None else read(blank.params, goal)
                if check:
                    check(blank.params, goal)
            except ValueError as error:
                place = f" (goal {number} of the list)" * (len(written) > 1)
                raise ValueError(
                    f"the goal {shown}{place} was refused, and the robot has not moved: {error}"
                ) from error
            goals.append(_Goal(goal, shown))
        return goals

    def _forget(self, agent: Agent, like: Any, checkpoint: Path | None) -> None:
        if self.dry_run or not (checkpoint and checkpoint.exists()):
            raise ValueError("forget_older_than needs a memory under --out, and no --dry-run")
        memory, pending = resumed(checkpoint, agent, like, retarget=None)
        memory = agent.forget(memory, older_than=self.forget_older_than)
        saving.save(checkpoint, agent, memory, pending)

    def _connect(self, stack: contextlib.ExitStack) -> Robot:
        if self.adapter is None:
            return stack.enter_context(ProcessRobot(self.command or [], timeout=self.timeout))
        make = parsing.import_object(self.adapter)
        try:
            robot = make(**self.adapter_options)
        except ImportError as error:
            raise ValueError(f"adapter {self.adapter} needs a package: {error}") from error
        except (OSError, TypeError, ValueError):
            raise
        except Exception as error:
            raise ConnectionError(f"{self.adapter} could not start: {error}") from error
        if callable(getattr(robot, "disconnect", None)):
            stack.callback(robot.disconnect)
        return robot

    def _visit(
        self,
        agent: Agent,
        robot: Robot,
        goals: list["_Goal"],
        blank: Callable[[Any], Any],
        key: str | None,
        preset: str,
    ) -> int:
        progress = _Progress(
            self.out / "goals.json" if self.out and not self.dry_run else None,
            [goal.arrays for goal in goals],
        )
        report, log = None, self.out and self.out / "steps.jsonl"
        if self.watch:
            usual = settings_of(self.domain.recipe(self.agent, preset))
            to_come = [goal.arrays for goal in goals[len(progress.statuses) :]]
            log = self.watch(log, to_come, changed_settings(self.agent, usual, self.changes))
        for goal, shown in goals[len(progress.statuses) :]:
            if len(goals) > 1:
                print(f"Goal {len(progress.statuses) + 1} of {len(goals)}: {shown}", flush=True)
            report = execute(
                agent,
                robot,
                agent.retarget(report.memory, goal) if report and not self.out else blank(goal),
                max_steps=self.max_steps,
                timeout=self.timeout,
                deadline=self.deadline,
                callback=functools.partial(show, with_plan=self.dry_run),
                checkpoint=self.out and self.out / "memory.safetensors",
                log=log,
                dry_run=self.dry_run,
                program_key=key,
                readings=self.domain.readings,
                retarget=True,
            )
            _print_report(report)
            if self.dry_run or report.status not in (
                Status.GOAL,
                Status.STEP_LIMIT,
                Status.NO_PATH,
            ):
                return int(report.status not in (Status.GOAL, Status.RUNNING))
            progress.add(report.status)
        reached = progress.statuses.count("goal")
        if len(goals) > 1:
            print(f"Reached {reached} of {len(goals)} goals")
        return int(reached < len(goals))


class _Goal(NamedTuple):
    arrays: Any
    shown: str


class _Progress:
    """How far down a list of goals the robot is. It is kept only while the list is unfinished."""

    def __init__(self, path: Path | None, goals: list[Any]) -> None:
        self._path, self._goals, self.statuses = path, to_json(goals), list[str]()
        if path is None or not path.exists():
            return
        try:
            stored = json.loads(path.read_bytes())
            version = stored["format"]
            same = stored["goals"] == self._goals
            statuses = stored["statuses"]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: delete it to begin at the first goal") from error
        if version != _GOALS_FORMAT:
            raise ValueError(f"{path} has format {version}; this release reads {_GOALS_FORMAT}")
        self.statuses = list(statuses) if same else []

    def add(self, status: Status) -> None:
        self.statuses.append(status.name.lower())
        if self._path and len(self.statuses) < len(self._goals):
            record = {"format": _GOALS_FORMAT, "goals": self._goals, "statuses": self.statuses}
            write_atomically(self._path, json.dumps(record) + "\n")
        elif self._path:
            self._path.unlink(missing_ok=True)


@functools.cache
def load_agent(task: Domain, agent: str, preset: str | None, *changes: tuple[str, float]) -> Agent:
    """Cached, so that several sessions in one process compile once."""
    recipe = task.recipe(agent, preset)
    changed = changed_settings(agent, settings_of(recipe), dict(changes))
    return recipe(**{name: changed[name] for name, _ in changes})


def preset_of(path: Path, domain: Domain, agent: str, changes: Mapping[str, float]) -> str | None:
    """The first preset whose agent can open a saved memory."""
    for preset in domain.presets:
        with contextlib.suppress(ValueError):
            if saving.fits(path, load_agent(domain, agent, preset, *changes.items())):
                return preset
    return None


def show(step: Step, with_plan: bool) -> None:
    """Prints a move before it is sent."""
    note = " (the last move was a surprise)" * step.surprised
    plan = f"; plan:\n{step.plan}" if with_plan else ""
    print(f"{step.number}: action {step.action}, value {step.value:.1f}{note}{plan}", flush=True)


def _listed(given: Any) -> list[Any]:
    """The goals in what a user wrote, where a goal is a dict or a list of numbers."""
    several = isinstance(given, list) and given and isinstance(given[0], list | dict)
    return given if several else [given]


def _goals(given: Any, like: Any) -> list[Any]:
    """One goal, or a list of them."""
    try:
        return [from_json(given, like, "the goal (--goal)")]
    except ValueError:
        if not (isinstance(given, list | tuple | np.ndarray) and len(given)):
            raise
        if getattr(like, "ndim", 1) and not isinstance(given[0], list | tuple | np.ndarray | dict):
            raise
    return [
        from_json(goal, like, f"goal {number} of the list") for number, goal in enumerate(given, 1)
    ]


def _brief(goal: Any) -> str:
    return json.dumps(
        json.loads(json.dumps(to_json(goal)), parse_float=lambda text: round(float(text), 4))
    )


def _print_report(report: Report) -> None:
    median, worst = 1000 * np.percentile(report.latencies, [50, 100])
    print(f"{report.status.name} after {report.steps} moves. {report.status.advice}")
    late = report.missed_deadlines
    print(f"Planning: median {median:.1f} ms, worst {worst:.1f} ms, {late} late", flush=True)
