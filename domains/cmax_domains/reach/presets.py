"""The agents for reaching. Every length follows from the arm's size and stride."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._numbers import rounded
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.contacts import Contacts
from cmax_domains.reach.routes import Router


def presets(
    model: cx.Model, arm: Arm, collider: Collider
) -> dict[str, dict[str, partial[cx.Agent]]]:
    """Preset, then agent, to its function. `threshold` and `radius` are in strides."""
    search: dict[str, Any] = {"expansions": 64, "width": 8, "weight": 6.0, "repeat_charge": 1.0}
    cautious: dict[str, Any] = {
        "threshold": 0.25,
        "radius": 0.5,
        "penalty": 1000.0,
        "straying": 1.5,
        "patience": 8,
    }
    bumps: dict[str, Any] = {
        "barrier": rounded(0.05 * arm.scale),
        "surcharge": 45.0,
        "dead_joint": 1.0,
    }
    agents = {
        "cmax": partial(_guided, model, arm, collider, **search, **cautious, **bumps),
        "rtaa": partial(_unguided, model, arm, **search | {"weight": 3.0}),
    }
    return {"tuned": agents}


def _guided(
    model: cx.Model,
    arm: Arm,
    collider: Collider,
    *,
    weight: float,
    repeat_charge: float,
    threshold: float,
    radius: float,
    straying: float,
    patience: int,
    barrier: float,
    surcharge: float,
    dead_joint: float,
    **search: Any,
) -> cx.Agent:
    def strides_apart(a: jax.Array, b: jax.Array) -> jax.Array:
        changes = jnp.abs(arm.shortest(a - b))
        return jnp.stack([changes[j] / arm.strides[j] for j in range(arm.joints)]).max()

    belief = Contacts(arm, collider, barrier, surcharge, dead_joint)
    router = Router(arm, collider, belief, weight, straying)
    return cx.cmax(
        model,
        incorrect=cx.Hyperspheres(
            radius=radius, threshold=threshold, metric=strides_apart, capacity=256
        ),
        noise=cx.Noise(ceiling=0.6, metric=strides_apart),
        belief=belief,
        guide=cx.Guide(prepare=router.prepare, heuristic=router.heuristic, patience=patience),
        **_memory(arm, repeat_charge),
        **search,
    )


def _unguided(
    model: cx.Model, arm: Arm, *, weight: float, repeat_charge: float, **search: Any
) -> cx.Agent:
    return cx.rtaa(model.weighted(weight), **_memory(arm, repeat_charge), **search)


def _memory(arm: Arm, repeat_charge: float) -> dict[str, Any]:
    def cell(state: jax.Array) -> jax.Array:
        return jnp.round(state / arm.strides)

    return {
        "values": cx.CellValues(cell=cell, capacity=2**16),
        "repeat_charge": cx.RepeatCharge(cell=cell, charge=repeat_charge),
    }
