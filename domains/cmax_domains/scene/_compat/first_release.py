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
from cmax_domains.scene.terrain import Layout, terrain

Agents = dict[str, partial[cx.Agent]]
Wanted = tuple[int, np.ndarray, np.ndarray, float | None, float | None]
"""What `Sizes.of` takes after the servos: a body, its point, the goal, a tolerance and a stride."""


class _FirstServos(Servos):
    def joint_loads(self, data: Any) -> Any:
        return data.qfrc_bias - data.qfrc_passive

    def delayed(self) -> np.ndarray:
        return np.zeros(0, int)


def measure(
    servos: Servos, today: Sizes, written: mujoco.MjModel, wanted: Wanted
) -> tuple[Sizes | None, Layout | None]:
    """Its sizes and its guide's grid, or None.

    A memory holds the guide's distances, and is taken over only by an agent with the same grid.
    """
    known = written.actuator_gaintype[servos.numbers] == int(mujoco.mjtGain.mjGAIN_FIXED)
    if written.nu > written.nactuator or not known.any():
        return None, None  # it could not read the scene
    first, sizes = _FirstServos(written, servos.numbers[known], servos.parts[known]), today
    mended = today.trims.any(), written.jnt_actgravcomp.any(), written.nmocap, written.nhistory
    if any(mended) or not known.all():
        try:
            sizes = Sizes.of(first, *wanted, trims=np.zeros(known.sum()))
        except ValueError:
            return None, None  # it refused the scene
    if not known.all():
        return sizes, None  # it had fewer actions, so its memories fit no agent of today
    axes, _, field = terrain(first, dataclasses.replace(sizes, spread=np.zeros(3)), wanted[2])
    return sizes, Layout(axes, field.prices.shape)


def superseded(problem: Problem, sizes: Sizes | None, cache: int) -> dict[str, list[Agents]]:
    """Today's agents, with the settings that follow from its sizes."""
    if sizes is None:
        return {}
    agents = presets(dataclasses.replace(problem, sizes=sizes), cache)["tuned"]
    return {"tuned": [{name: _rebuilt(recipe, problem) for name, recipe in agents.items()}]}


def _rebuilt(recipe: partial[cx.Agent], problem: Problem) -> partial[cx.Agent]:
    settings = {name: value for name, value in recipe.keywords.items() if name != "load_checks"}
    return partial(recipe.func, problem, **settings)
