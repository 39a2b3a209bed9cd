"""The earlier `tuned` presets of the grid, the doors, pick and place, the arm and the maps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cmax_jax as cx

Versions = dict[str, list[dict[str, partial[cx.Agent]]]]


def icy_grid(model: cx.Model) -> Versions:
    """Greedy, with a fixed penalty."""

    def agent(*, weight: float, **settings: Any) -> cx.Agent:
        return cx.cmax(model.weighted(weight), **settings)

    penalty = float(model.num_states or 0)
    return {"tuned": [{"cmax": partial(agent, expansions=1, penalty=penalty, weight=2.0)}]}


def door(model: cx.Model) -> Versions:
    """A search of both rooms, with a fixed penalty."""
    cells = model.num_states or 0
    return {"tuned": [{"cmax": partial(cx.cmax, model, expansions=cells, penalty=float(cells))}]}


def pick_place(model: cx.Model) -> Versions:
    """Spheres with a fixed penalty."""

    def agent(*, radius: float, **settings: Any) -> cx.Agent:
        return cx.cmax(model, incorrect=cx.Hyperspheres(radius=radius, threshold=0.5), **settings)

    return {"tuned": [{"cmax": partial(agent, expansions=128, penalty=8000.0, radius=2.0)}]}


def arm(deep: Callable[..., cx.Agent], model: cx.Model) -> Versions:
    """Large spheres with a fixed penalty. `deep` is what builds the other `tuned` agents."""
    settings = {"expansions": 128, "weight": 5.0, "radius": 10.0, "penalty": 30.0}
    return {"tuned": [{"cmax": partial(deep, cx.cmax, model, **settings)}]}


def maps(model: cx.Model, occupancy: Callable[[Any], cx.Occupancy], known: bool) -> Versions:
    """One that learnt of moves alone, and one that took a blocked cell for a wall for ever."""

    def agent(model: cx.Model, dearest: Any, **settings: Any) -> cx.Agent:
        limit = dearest * (model.num_states or 0)
        return cx.cmax(model, give_up_above=limit, keep_plan=True, **settings)

    def mapping(*, weight: float, caution: float, **settings: Any) -> cx.Agent:
        dearest = math.sqrt(2) + caution * 2 * 3
        return agent(model.weighted(weight), dearest, belief=occupancy(caution), **settings)

    first = partial(agent, model, math.sqrt(2), expansions=128, penalty=1e9)
    weight = 1.0 if known else 1.0002
    second = partial(mapping, expansions=2048, penalty=1e9, weight=weight, caution=0.01)
    return {"tuned": [{"cmax": first}, {"cmax": second}]}
