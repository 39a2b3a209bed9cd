"""The earlier `tuned` presets of pushing."""

import dataclasses
from functools import partial
from typing import Any

import cmax_jax as cx
from cmax_domains.pushing import presets, push_table
from cmax_domains.pushing.guide import round_barriers

Agents = dict[str, partial[cx.Agent]]
_COMMON = {"expansions": 512, "cell": 0.03, "threshold": 0.0125}
_NARROW = _COMMON | {"weight": 1.1, "revisit": 0.5, "cache": 2**16}
_WIDE = _COMMON | {"width": 16, "weight": 1.3, "repeat_charge": 1.0, "revisit": 0.0, "cache": 0}
_BUMPS = {"radius": 0.01, "penalty": 100.0, "cube_barrier": 0.1}
_WIDE_BUMPS = _BUMPS | {"gripper_barrier": 0.055, "surcharge": 12.0}


def superseded(model: cx.Model) -> dict[str, list[Agents]]:
    """A narrow search with the simulator, a wide one without a guide, and one with it."""
    bumps = _BUMPS | {"gripper_barrier": 0.025, "surcharge": 40.0}
    patient = {"radius": 0.03, "penalty": 100.0, "slack": 4.0, "decay": 0.5}
    narrow = {
        "cmax": partial(_with_barriers, model, 2**17, **_NARROW, **bumps),
        "cmax++": partial(presets.deep, cx.cmaxpp, model, 2**17, **_NARROW, radius=0.03),
        "adaptive": partial(presets.deep, cx.adaptive, model, 2**17, **_NARROW, **patient),
    }
    tabled = dataclasses.replace(model, step=push_table.model_step())
    wide = partial(_with_barriers, presets.rounded(tabled), 2**15, **_WIDE, **_WIDE_BUMPS)
    return {"tuned": [narrow, {"cmax": wide}, guided(tabled)]}


def guided(model: cx.Model) -> Agents:
    """The last of them, for a model that is cheap to search."""
    changes = {"weight": 1.8, "cube_barrier": 0.12, "noise_ceiling": 0.022, "detour": 8.0}
    settings = _WIDE | _WIDE_BUMPS | changes
    return {"cmax": partial(_with_barriers, presets.rounded(model), 2**15, **settings)}


def _with_barriers(
    model: cx.Model,
    room: int,
    *,
    cube_barrier: float,
    gripper_barrier: float,
    surcharge: float,
    noise_ceiling: float | None = None,
    detour: float | None = None,
    **settings: Any,
) -> cx.Agent:
    if noise_ceiling is not None:
        settings["noise"] = cx.Noise(ceiling=noise_ceiling, metric=presets.furthest_body)
    if detour is not None:
        settings["guide"] = round_barriers(settings["weight"], cube_barrier, detour)
    barriers = cx.Barriers(
        bodies=presets.bodies,
        radius=(cube_barrier, gripper_barrier),
        threshold=settings["threshold"],
        surcharge=surcharge,
    )
    return presets.deep(cx.cmax, model, room, barriers=barriers, **settings)
