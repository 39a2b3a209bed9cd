"""The agents for the arm, and their settings."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._compat import tabular
from cmax_domains.arm.chain import BINS
from cmax_domains.arm.kinematics import nearest_bins

_MAX_NUMBERED_JOINTS = 9
_THRESHOLD = 0.5
"""In bins, so that an error of one counts."""
_SPHERES = 256


def presets(model: cx.Model, joints: int) -> dict[str, dict[str, partial[cx.Agent]]]:
    """Preset, then agent, to the function that builds it."""
    numbered = _numbered(model, joints)
    learning: dict[str, Any] = {
        "length_scale": 10.0,
        "ridge": 1.0,
        "support": 256,
        "updates": 5,
        "batch_size": 64,
    }
    paper = {
        "cmax": partial(_algorithm_3, numbered, expansions=5, radius=1.0, penalty=1e4, **learning),
        "rtaa": partial(cx.rtaa, model, expansions=5, capacity=2**14),
    }
    search: dict[str, Any] = {"expansions": 128, "weight": 5.0, "radius": 10.0}
    tuned = {
        "cmax": partial(
            _retrying, numbered, **search, penalty=30.0, doubt=16.0, fall_back_after=300
        ),
        "cmax++": partial(_deep, cx.cmaxpp, numbered, **search | {"radius": 1.0}),
        "adaptive": partial(
            _deep, cx.adaptive, numbered, **search, penalty=30.0, slack=4.0, decay=0.5
        ),
    }
    return {"tuned": tuned, "paper": paper}


def superseded(model: cx.Model, joints: int) -> tabular.Versions:
    """The earlier versions of `tuned`."""
    return tabular.arm(_deep, _numbered(model, joints))


def _numbered(model: cx.Model, joints: int) -> cx.Model:
    """Gives cells numbers, which compare faster. Not for dense tables: these would be huge."""
    if joints > _MAX_NUMBERED_JOINTS:
        return model

    def index(state: jax.Array) -> jax.Array:
        bins = nearest_bins(state).astype(jnp.int32)
        return jnp.asarray(sum(bins[joint] * BINS**joint for joint in range(joints)))

    return dataclasses.replace(model, num_states=BINS**joints, index=index)


def _retrying(
    model: cx.Model, *, penalty: float, doubt: float, radius: float, **search: Any
) -> cx.Agent:
    """A dead joint is dead everywhere, so the spheres are large."""
    spheres = cx.Spheres(radius=radius, metric=_manhattan, capacity=_SPHERES)
    return cx.planner(
        model,
        cx.Retry(penalty, doubt, incorrect=spheres),
        judge=cx.Threshold(_THRESHOLD, _manhattan),
        values=_cells(model),
        make_room=True,
        **search,
    )


def _cells(model: cx.Model) -> cx.CellValues:
    return cx.CellValues(cell=model.index or nearest_bins, capacity=2**17)


def _deep(
    build: Any, model: cx.Model, *, weight: float, radius: float, **settings: Any
) -> cx.Agent:
    weighted = model.weighted(weight)
    return build(weighted, incorrect=_spheres(radius), values=_cells(model), **settings)


def _algorithm_3(
    model: cx.Model,
    *,
    radius: float,
    updates: int,
    batch_size: int,
    expansions: int,
    penalty: float,
    **kernel: Any,
) -> cx.Agent:
    return cx.cmax(
        model,
        expansions,
        penalty,
        incorrect=_spheres(radius),
        values=cx.KernelValues(**kernel),
        replay=cx.Replay(updates=updates, batch_size=batch_size, include_latest=True),
    )


def _spheres(radius: float) -> cx.Hyperspheres:
    return cx.Hyperspheres(
        radius=radius, threshold=_THRESHOLD, metric=_manhattan, capacity=_SPHERES
    )


def _manhattan(a: jax.Array, b: jax.Array) -> jax.Array:
    # Unrolled: XLA is several times slower at reducing so short an axis.
    return jnp.asarray(sum(abs(jnp.round(x) - jnp.round(y)) for x, y in zip(a, b, strict=True)))
