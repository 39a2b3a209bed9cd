"""Runs any controller in a domain's own world, tunes it, and prints it beside ours."""

import functools
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import cmax_jax as cx

Controller = Callable[[cx.Trial], Generator[int, Any, None]]
"""Given a trial without its world, it yields actions and is sent the state that each led to."""
FIRST_SEED = 1000
HEADER = (
    "| Planner | Success | Moves | Median | Planning a trial | Slowest 1% of decisions |\n"
    + "| --- " * 6
    + "|"
)


class Result(NamedTuple):
    """Of one trial."""

    solved: bool
    seconds: list[float]  # of each decision
    moves: int


def use_one_core() -> None:
    """So that no side gains from threads."""
    os.environ["PJRT_NPROC"] = "1"
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-1:])


def run(
    domain: cx.Domain, controller: Controller, seeds: Iterable[int], max_steps: int
) -> list[Result]:
    """A controller that stops yielding has given up."""
    make_trial, world_step, is_goal = _compiled(domain)
    results = []
    for seed in seeds:
        trial = make_trial(np.int32(seed))
        state, world, goal = np.array(trial.start), trial.world, np.array(trial.goal)
        actions = controller(trial._replace(start=state, goal=goal, world=None))
        seconds = list[float]()
        while len(seconds) < max_steps and not is_goal(goal, state):
            began = time.perf_counter()
            try:
                action = actions.send(state) if seconds else next(actions)
            except StopIteration:
                break
            seconds.append(time.perf_counter() - began)
            world, reached = world_step(world, state, np.int32(action))
            state = np.array(reached)
        results.append(Result(bool(is_goal(goal, state)), seconds, len(seconds)))
    return results


@functools.cache
def _compiled(domain: cx.Domain) -> tuple[Callable[..., Any], ...]:
    return jax.jit(domain.make_trial), jax.jit(domain.world_step), jax.jit(domain.model.is_goal)


def ours(domain: cx.Domain) -> Controller:
    """The default preset, one decision at a time as on a robot."""
    agent = domain.recipe()()

    @functools.partial(jax.jit, donate_argnums=0)
    def tick(memory: cx.Memory, before: Any, action: Any, predicted: Any, state: Any) -> Any:
        memory, _ = agent.observe(memory, before, action, state, predicted=predicted)
        action, memory, info = agent.act(memory, state)
        return memory, action, info.predicted

    def control(trial: cx.Trial) -> Generator[int, Any, None]:
        memory, before, state = agent.init(*trial[:4]), trial.start, trial.start
        action, predicted = np.int32(-1), state
        while True:
            memory, action, predicted = tick(memory, before, action, predicted, state)
            action, predicted = np.int32(action), np.array(predicted)
            if action < 0:
                return
            before, state = state, (yield int(action))

    return control


def tune(
    score: Callable[..., float], choices: Mapping[str, Sequence[Any]], seeds: int
) -> dict[str, Any]:
    """Tries each setting's values in turn, until none scores lower. It starts from the first of
    each, which is where an earlier search ended, and with no seeds it stays there."""

    @functools.cache
    def scored(*values: Any) -> float:
        settings = dict(zip(choices, values, strict=True))
        found = score(**settings)
        print(f"  {settings}: {found:.1f}", file=sys.stderr, flush=True)
        return found

    best, before = {name: values[0] for name, values in choices.items()}, None
    while seeds and best != before:
        before = best
        for name, values in choices.items():
            others = (best | {name: value} for value in values)
            best = min((best, *others), key=lambda settings: scored(*settings.values()))
    return best


def evenly_spaced(domain: cx.Domain, most: int) -> list[int]:
    """Seeds from all over a domain's instances."""
    count = domain.num_instances or 1
    return np.linspace(0, count - 1, min(most, count)).round().astype(int).tolist()


def mean_moves(results: list[Result], max_steps: int) -> float:
    """A failure counts as twice the limit."""
    return float(np.mean([r.moves if r.solved else 2 * max_steps for r in results]))


def report(
    label: str, domain: cx.Domain, controller: Controller, seeds: Sequence[int], max_steps: int
) -> None:
    """Prints a row. Moves are among successes; their median and the times are over all trials."""
    run(domain, controller, seeds[-1:], 20)  # whatever compiles does so here
    results = run(domain, controller, seeds, max_steps)
    moves = [result.moves for result in results if result.solved]
    mean = (
        f"{np.mean(moves):.1f} ± {np.std(moves, ddof=1) / len(moves) ** 0.5:.1f}"
        if moves[1:]
        else "–"
    )
    median = np.median([result.moves if result.solved else np.inf for result in results])
    seconds = np.concatenate([result.seconds for result in results])
    cells = (
        label,
        f"{len(moves)} of {len(results)}",
        mean,
        f"{median:g}" if np.isfinite(median) else "–",
        f"{1000 * seconds.sum() / len(results):,.0f} ms",
        f"{1000 * np.percentile(seconds, 99):.1f} ms",
    )
    print(f"| {' | '.join(cells)} |", flush=True)
