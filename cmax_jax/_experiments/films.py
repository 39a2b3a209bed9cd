"""A trial as the viewer shows it."""

from pathlib import Path

import numpy as np

from cmax_jax._arrays import checks
from cmax_jax._experiments.domain import Domain, Settings
from cmax_jax._experiments.plan import Run
from cmax_jax._rollout.records import Outcome, Trajectory, Trial
from cmax_jax._search.status import Status
from cmax_jax._viewer import storage
from cmax_jax._viewer.shapes import Film, Shape


def film_of(
    domain: Domain, trial: Trial, moves: Trajectory, settings: Settings, title: str
) -> Film:
    """The domain must have a `view`."""
    assert domain.view is not None
    shapes = list(domain.view(trial, moves, settings))
    for shape in shapes:
        checks.check_instance("each of view's results", shape, Shape)
    return Film(title, len(moves.actions), shapes)


def title_of(run: Run, seed: int, outcomes: Outcome) -> str:
    """Says how the first trial of `outcomes` ended, also if only its first repetition is shown."""
    status = Status(int(outcomes.status[0])).name.lower().replace("_", " ")
    ending = f"{status} after {outcomes.steps[0]} moves"
    if outcomes.costs is not None and run.repeats > 1:
        arrivals = np.isfinite(outcomes.costs[0]).sum()
        ending = f"first time; {arrivals} of {run.repeats} arrived, {ending}"
    return f"{run.agent}, seed {seed}: {ending}"


def store(folder: Path, run: Run, seed: int, trial: Trial, moves: Trajectory, title: str) -> None:
    """Keeps all that `cmax view` needs in a run's folder, if the domain has a view."""
    if run.domain.view:
        film = film_of(run.domain, trial, moves, run.settings, f"{run.domain_name}: {title}")
        storage.save(folder, seed, film, run.options, run.domain.files)
