"""What `cmax run` does, as a function."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cmax_jax._arrays import checks
from cmax_jax._experiments.domain import Domain, preset_name
from cmax_jax._experiments.plan import Run


def run_trials(
    domain: Domain,
    seeds: int | None = None,
    *,
    first_seed: int = 0,
    agent: str = "cmax",
    preset: str | None = None,
    settings: Mapping[str, float] | None = None,
    max_steps: int | None = None,
    out: str | PathLike[str] | None = None,
    client: Any = None,
) -> np.ndarray:
    """Runs one agent of a domain over many seeds, in this process or on a Dask cluster.

    Args:
        domain: The task.
        seeds: How many trials to run. By default the domain's number.
        first_seed: The seed of the first trial.
        agent: One of the domain's agents.
        preset: By default the domain's first that has the agent and the settings.
        settings: Those of the preset that are to change.
        max_steps: The most moves in a trial. By default the domain's.
        out: A folder that keeps the trials as they end. The same call continues it.
        client: A `distributed.Client`, whose workers then run the trials.

    Returns:
        A structured array with a row for each seed, and the fields `seed`, `status`, `steps`,
        `cost`, `wrong_moves` and `simulated`.
    """
    # These are slow to import, and most programs never come here.
    from rich.console import Console
    from rich.progress import Progress

    from cmax_jax._experiments.executor import Executor
    from cmax_jax._experiments.machine import Machine

    checks.check_instance("domain", domain, Domain)
    if client is not None and not hasattr(client, "scheduler_info"):
        raise TypeError(f"client must be a distributed.Client, got {type(client).__name__}")
    run = Run.plan(
        "a domain from Python",
        {},
        domain,
        agent=agent,
        preset=preset_name(domain, agent, preset, settings or {}),
        changes=settings or {},
        max_steps=max_steps,
        seeds=seeds,
        first_seed=first_seed,
    )
    silence = Progress(console=Console(quiet=True), disable=True)
    return Executor(Machine(), silence, client).execute(run, None if out is None else Path(out))
