"""The earlier `tuned` preset of `reach`, whose penalty was for good."""

from functools import partial
from typing import Any

import cmax_jax as cx
from cmax_domains._numbers import rounded
from cmax_domains.reach import presets
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.contacts import Contacts
from cmax_domains.reach.routes import Router


def superseded(
    model: cx.Model, arm: Arm, collider: Collider
) -> dict[str, list[dict[str, partial[cx.Agent]]]]:
    """Its one version."""

    def agent(**given: Any) -> cx.Agent:
        apart, cell = partial(presets.strides_apart, arm), partial(presets.cell, arm)
        belief = Contacts(arm, collider, given["barrier"], given["surcharge"], given["dead_joint"])
        router = Router(arm, collider, belief, given["weight"], given["straying"])
        spheres = {name: given[name] for name in ("radius", "threshold")}
        return cx.cmax(
            model,
            **{name: given[name] for name in ("expansions", "width", "penalty")},
            incorrect=cx.Hyperspheres(**spheres, metric=apart, capacity=256),
            noise=cx.Noise(ceiling=0.6, metric=apart),
            belief=belief,
            guide=cx.Guide(
                prepare=router.prepare, heuristic=router.heuristic, patience=given["patience"]
            ),
            values=cx.CellValues(cell=cell, capacity=2**16),
            repeat_charge=cx.RepeatCharge(cell=cell, charge=given["repeat_charge"]),
        )

    settings = {"expansions": 64, "width": 8, "weight": 6.0, "repeat_charge": 1.0}
    settings |= {"threshold": 0.25, "radius": 0.5, "penalty": 1000.0, "straying": 1.5}
    settings |= {"patience": 8, "barrier": rounded(0.05 * arm.scale), "surcharge": 45.0}
    return {"tuned": [{"cmax": partial(agent, **settings, dead_joint=1.0)}]}
