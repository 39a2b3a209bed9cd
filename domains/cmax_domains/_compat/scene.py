"""What the first release derived from a scene, which its runs and its memories depend on.

It measured a move while loaded servos sank, so its figures can differ from today's.
"""

import dataclasses
from functools import partial
from typing import Any

import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains.scene import presets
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
    """The agents of the first release, with the settings that it derived, if it took the scene."""
    if (sizes := _sizes(problem.servos, today, written, wanted)) is None:
        return {}
    agents = presets.presets(dataclasses.replace(problem, sizes=sizes), cache)["tuned"]
    builders = {"cmax": _with_fixed_penalty, "rtaa": agents["rtaa"].func}
    return {"tuned": [{k: _rebuilt(builders[k], recipe, problem) for k, recipe in agents.items()}]}


def _sizes(servos: Servos, today: Sizes, written: mujoco.MjModel, wanted: Wanted) -> Sizes | None:
    known = written.actuator_gaintype[servos.numbers] == int(mujoco.mjtGain.mjGAIN_FIXED)
    if written.nu > written.nactuator or not known.any() or servos.feedback or today.yaw:
        return None  # it could not read the scene
    mended = today.trims.any(), written.jnt_actgravcomp.any(), written.nmocap, written.nhistory
    if known.all() and not any(mended):
        return today
    first = _FirstServos(written, servos.numbers[known], servos.parts[known])
    try:
        return Sizes.of(first, *wanted, trims=np.zeros(known.sum()))
    except ValueError:
        return None  # it refused the scene


def _rebuilt(build: Any, recipe: partial[cx.Agent], problem: Problem) -> partial[cx.Agent]:
    added = "load_checks", "doubt", "fall_back_after"
    return partial(build, problem, **{k: v for k, v in recipe.keywords.items() if k not in added})


def _with_fixed_penalty(problem: Problem, **given: Any) -> cx.Agent:
    radii = tuple(given[name] for name in ("barrier", "pusher_barrier") if name in given)
    threshold, apart = given["threshold"], problem.apart
    return cx.cmax(
        presets.model(problem, given["lattice"], None),
        incorrect=cx.Hyperspheres(
            radius=given["radius"], threshold=threshold, metric=apart, capacity=256
        ),
        noise=cx.Noise(ceiling=given["noise_ceiling"], metric=apart),
        barriers=cx.Barriers(
            bodies=problem.bodies, radius=radii, threshold=threshold, surcharge=given["surcharge"]
        ),
        guide=presets.guide(problem, given["weight"], given["barrier"], given["detour"]),
        **presets.by_cells(problem, given["cell"], given["repeat_charge"]),
        **{name: given[name] for name in ("expansions", "width", "penalty", "cache")},
    )
