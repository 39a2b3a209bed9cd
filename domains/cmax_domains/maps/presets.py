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


def presets(model: cx.Model, shape: tuple[int, ...], known: bool) -> dict[str, Agents]:
    """Preset, then agent, to the function that builds it."""
    paper = {
        "cmax": partial(_agent, cx.cmax, model, False, expansions=5, penalty=1e9),
        "rtaa": partial(_agent, cx.rtaa, model, False, expansions=5),
        "q-learning": partial(cx.q_learning, model, epsilon=0.1),
        "cmax++": partial(cx.cmaxpp, model, expansions=5),
        "adaptive": partial(cx.adaptive, model, expansions=5, penalty=1e9, slack=4.0, decay=0.5),
    }
    # The weight and the caution only settle ties. Diagonals come first, which leaves a straight
    # stretch on which stepping round an obstacle takes no more moves. More caution gains as much on
    # average, but loses more on some maps.
    weight = 1.0 if known else 1.0002
    tuned = partial(
        _mapping, model, shape, expansions=2048, penalty=1e9, weight=weight, caution=0.01
    )
    return {"tuned": {"cmax": tuned}, "paper": paper}


def superseded(model: cx.Model) -> dict[str, list[Agents]]:
    """The `tuned` preset that learnt of moves alone."""
    return {"tuned": [{"cmax": partial(_agent, cx.cmax, model, True, expansions=128, penalty=1e9)}]}


def _agent(
    build: Callable[..., cx.Agent],
    model: cx.Model,
    deep: bool,
    expansions: int,
    dearest: Any = LENGTHS[-1],
    **rest: Any,
) -> cx.Agent:
    cells = model.num_states or 0
    # A wrong move here is a wall, so a value above every possible path proves the goal cut off.
    return build(
        model,
        expansions,
        give_up_above=dearest * cells,
        keep_plan=deep or expansions >= cells,
        **rest,
    )


def _mapping(
    model: cx.Model, shape: tuple[int, ...], *, weight: float, caution: float, **settings: Any
) -> cx.Agent:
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

    belief = cx.Occupancy(
        num_cells=math.prod(shape), needs=needs, penalty=math.inf, near=near, caution=caution
    )
    dearest = math.sqrt(2) + caution * 2 * _NEEDS.shape[1]
    return _agent(cx.cmax, model.weighted(weight), True, dearest=dearest, belief=belief, **settings)
