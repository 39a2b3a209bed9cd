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

_SEARCH: dict[str, Any] = {
    "expansions": 64,  # states; the route sees far, so the search need not
    "width": 8,  # states in a round, so the search sees 8 moves ahead
    "weight": 6.0,  # on the route's length, so that following it beats waiting
    "repeat_charge": 1.0,  # moves, for each earlier time
}
_BUMPS: dict[str, Any] = {
    "threshold": 0.25,  # strides: above a servo's error, and well below a move
    "radius": 0.5,  # strides: a sphere holds one pose of the lattice
    "penalty": 1000.0,  # moves: above any route
    "doubt": 1000.0,  # moves, for each failure: high, since `Contacts` makes the second tries
    "straying": 1.5,  # how fast the heuristic grows with the distance from the route
    "patience": 8,  # searches without progress, before another route is drawn
    "surcharge": 45.0,  # moves for a certain bump: about a route's length
    "dead_joint": 1.0,  # moves, for the square of a joint's refusals
    "fall_back_after": 400,  # moves; nearly all trials that end do so sooner
}
_BARRIER = 0.05
"""The usual radius of a barrier, in metres for an arm of a metre."""
_NOISE_CEILING = 0.6
"""In strides. A joint that ends further from its target than this has not made its move."""
_UNGUIDED_WEIGHT = 3.0
_SPHERES, _CELLS = 256, 2**16
"""The room for wrong moves of each action, and for values."""


def presets(
    model: cx.Model, arm: Arm, collider: Collider
) -> dict[str, dict[str, partial[cx.Agent]]]:
    """Preset, then agent, to the function that builds it."""
    barrier = rounded(_BARRIER * arm.scale)
    agents = {
        "cmax": partial(_guided, model, arm, collider, **_SEARCH, **_BUMPS, barrier=barrier),
        "rtaa": partial(_unguided, model, arm, **_SEARCH | {"weight": _UNGUIDED_WEIGHT}),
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
    penalty: float,
    doubt: float,
    straying: float,
    patience: int,
    barrier: float,
    surcharge: float,
    dead_joint: float,
    **search: Any,
) -> cx.Agent:
    apart, cell_of = partial(strides_apart, arm), partial(cell, arm)
    contacts = Contacts(arm, collider, barrier, surcharge, dead_joint)
    router = Router(arm, collider, contacts, weight, straying)
    values = cx.CellValues(cell=cell_of, capacity=_CELLS)
    return cx.planner(
        model,
        cx.Retry(
            penalty, doubt, incorrect=cx.Spheres(radius=radius, metric=apart, capacity=_SPHERES)
        ),
        contacts,
        cx.RepeatCharge(cell=cell_of, charge=repeat_charge),
        judge=cx.Noise(ceiling=_NOISE_CEILING, metric=apart, floor=cx.Threshold(threshold, apart)),
        values=cx.Guide(
            prepare=router.prepare,
            heuristic=router.heuristic,
            patience=patience,
            values=values,
            outdated=contacts.is_sure,
        ),
        make_room=True,
        **search,
    )


def _unguided(
    model: cx.Model, arm: Arm, *, weight: float, repeat_charge: float, **search: Any
) -> cx.Agent:
    return cx.rtaa(
        model.weighted(weight),
        values=cx.CellValues(cell=partial(cell, arm), capacity=_CELLS),
        repeat_charge=cx.RepeatCharge(cell=partial(cell, arm), charge=repeat_charge),
        **search,
    )


def strides_apart(arm: Arm, a: jax.Array, b: jax.Array) -> jax.Array:
    """The most that a joint differs between two poses."""
    changes = jnp.abs(arm.shortest(a - b))
    return jnp.stack([changes[j] / arm.strides[j] for j in range(arm.joints)]).max()


def cell(arm: Arm, state: jax.Array) -> jax.Array:
    """The nearest whole number of strides for each joint."""
    return jnp.round(state / arm.strides)
