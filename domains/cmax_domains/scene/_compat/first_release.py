"""What the first release derived from a scene, which its runs and its memories depend on.

It measured a move while loaded servos sank, so its figures can differ from today's.
"""

import dataclasses
from functools import partial
from typing import Any

import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains.scene.presets import presets
from cmax_domains.scene.problem import Problem
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Sizes

Agents = dict[str, partial[cx.Agent]]
Wanted = tuple[int, np.ndarray, np.ndarray, float | None, float | None]
"""What `Sizes.of` takes after the servos: a body, its point, the goal, a tolerance and a stride."""


class _FirstServos(Servos):
    def joint_loads(self, data: Any) -> Any:
        return data.qfrc_bias - data.qfrc_passive

    def delayed(self) -> np.ndarray:
        return np.zeros(0, int)


def superseded(
    problem: Problem, today: Sizes, written: mujoco.MjModel, wanted: Wanted, cache: int
) -> dict[str, list[Agents]]:
    """Today's agents, with the settings that the first release derived, if it took the scene."""
    if (sizes := _sizes(problem.servos, today, written, wanted)) is None:
        return {}
    agents = presets(dataclasses.replace(problem, sizes=sizes), cache)["tuned"]
    return {"tuned": [{name: _rebuilt(recipe, problem) for name, recipe in agents.items()}]}


def _sizes(servos: Servos, today: Sizes, written: mujoco.MjModel, wanted: Wanted) -> Sizes | None:
    known = written.actuator_gaintype[servos.numbers] == int(mujoco.mjtGain.mjGAIN_FIXED)
    if written.nu > written.nactuator or not known.any():
        return None  # it could not read the scene
    mended = today.trims.any(), written.jnt_actgravcomp.any(), written.nmocap, written.nhistory
    if known.all() and not any(mended):
        return today
    first = _FirstServos(written, servos.numbers[known], servos.parts[known])
    try:
        return Sizes.of(first, *wanted, trims=np.zeros(known.sum()))
    except ValueError:
        return None  # it refused the scene


def _rebuilt(recipe: partial[cx.Agent], problem: Problem) -> partial[cx.Agent]:
    settings = {name: value for name, value in recipe.keywords.items() if name != "load_checks"}
    return partial(recipe.func, problem, **settings)
