"""How fast a run goes on one device, and in how much memory, at one size of batch."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from cmax_jax._experiments import results
from cmax_jax._experiments.plan import Run
from cmax_jax._experiments.sharded import ShardedRunner
from cmax_jax._rollout.sizing import OverBudget


class Throughput(NamedTuple):
    """One measurement."""

    trials: int
    steps_a_second: float
    megabytes: float | None  # what the program holds on the device, if XLA says
    compile_seconds: float
    first_trials: list[dict[str, Any]]  # those of the run's own seeds


def valid_seeds(run: Run) -> list[int]:
    """The run's seeds that have a problem to solve."""
    return [seed for seed in run.seeds if seed not in run.domain.invalid]


def measure(run: Run, lanes: int, trials: int) -> Throughput | None:
    """Times at least so many trials, from the run's seeds on. None if the lanes do not fit."""
    own = valid_seeds(run)
    trials = max(trials, len(own))
    following = np.arange(run.seeds.start, run.domain.num_instances or run.seeds.stop + trials)
    seeds = np.resize(following[~np.isin(following, list(run.domain.invalid))], trials)
    sizes: dict[str, Any] = {"max_steps": run.max_steps, "num_seeds": trials, "lanes": lanes}
    runner = ShardedRunner(run.domain, run.recipe(), devices=1, identity=run.identity(), **sizes)
    try:
        runner.compile()
        next(runner.run(seeds[:1], {}))  # a program's first call also loads it
        began = time.perf_counter()
        # The last report on each window has all its trials.
        windows = {report.offset: report for report in runner.run(seeds, {})}
        seconds = time.perf_counter() - began
    except OverBudget:
        return None
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None
    table = results.blank(trials, 1)
    for offset, report in windows.items():
        results.fill(table[offset : offset + len(report.seeds)], report.seeds, report.outcomes)
    held = runner.device_bytes()
    return Throughput(
        trials,
        float(table["steps"].sum() / seconds),
        held and held / 1e6,
        runner.compile_seconds,
        list(results.records(table[: len(own)])),
    )
