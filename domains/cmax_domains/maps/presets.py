"""The agents for a map, and their settings."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains.maps.files import MAX_SIDE
from cmax_domains.maps.grid import LENGTHS, MOVES

Agents = dict[str, partial[cx.Agent]]
_NEEDS = np.stack([MOVES, MOVES * [1, 0], MOVES * [0, 1]], axis=1).astype(np.int32)
_NEEDS[:4, 1:] = -2 * MAX_SIDE  # a straight move passes no corner
_TRIES = 8
"""A move is given up after so many failures in a row. One in ten slipping does that once in 1e8."""
_DOORS = 2
"""Where a search cannot cover the map, a way through more blocked cells counts as none."""
_SWEEPS = 10
"""The agent falls back after so many moves for each cell, which exploring a maze does not take."""


def presets(model: cx.Model, shape: tuple[int, ...], known: bool) -> dict[str, Agents]:
    """Preset, then agent, to the function that builds it."""
    paper = {
        "cmax": partial(_agent, cx.cmax, model, expansions=5, penalty=1e9),
        "rtaa": partial(_agent, cx.rtaa, model, expansions=5),
        "q-learning": partial(cx.q_learning, model, epsilon=0.1),
        "cmax++": partial(cx.cmaxpp, model, expansions=5),
        "adaptive": partial(cx.adaptive, model, expansions=5, penalty=1e9, slack=4.0, decay=0.5),
    }
    # The weight and the caution only settle ties. Diagonals come first, which leaves a straight
    # stretch on which stepping round an obstacle takes no more moves. More caution gains as much on
    # average, but loses more on some maps.
    ties: dict[str, Any] = {"weight": 1.0 if known else 1.0002, "caution": 0.01}
    patience: dict[str, Any] = {
        "tries": _TRIES,
        "fall_back_after": min(_SWEEPS * math.prod(shape), 2**30),
    }
    tuned = partial(_mapping, model, shape, expansions=2048, penalty=1e9, **ties, **patience)
    return {"tuned": {"cmax": tuned}, "paper": paper}


def _agent(
    build: Callable[..., cx.Agent], model: cx.Model, expansions: int, **rest: Any
) -> cx.Agent:
    cells = model.num_states or 0
    # A wrong move here is a wall, so a value above every possible path proves the goal cut off.
    limit = LENGTHS[-1] * cells
    return build(model, expansions, give_up_above=limit, keep_plan=expansions >= cells, **rest)


def _mapping(
    model: cx.Model,
    shape: tuple[int, ...],
    *,
    expansions: int,
    penalty: float,
    caution: float,
    tries: int,
    **search: Any,
) -> cx.Agent:
    """A bump costs more than any path, so a wall is tried again only when no other way is left."""
    cells = math.prod(shape)
    longest = 2.0 * cells
    price = min(penalty, longest) if isinstance(penalty, int | float) else longest
    return cx.planner(
        model,
        occupancy(shape, caution),
        cx.Retry(price, doubt=longest, tries=tries),
        expansions=expansions,
        keep_plan=True,
        give_up_above=math.inf if expansions >= cells else (_DOORS + 1) * longest,
        **search,
    )


def occupancy(shape: tuple[int, ...], caution: float) -> cx.Occupancy:
    """A bump marks a cell. Walls tend to go on, so the cells beside it become suspect."""

    def numbered(points: jax.Array) -> jax.Array:
        x, y = points[:, 0], points[:, 1]
        return jnp.where(
            (x >= 0) & (x < shape[0]) & (y >= 0) & (y < shape[1]), x * shape[1] + y, -1
        )

    def needs(state: jax.Array, action: jax.Array) -> jax.Array:
        return numbered(state[None] + jnp.asarray(_NEEDS)[action])

    def near(cell: jax.Array) -> jax.Array:
        return numbered(jnp.stack(jnp.divmod(cell, shape[1]))[None] + MOVES[:4])

    return cx.Occupancy(
        num_cells=math.prod(shape), needs=needs, penalty=math.inf, near=near, caution=caution
    )
