"""The `vehicle` domain: a continuous system in a world that its model knows nothing of."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains._numbers import check_positive
from cmax_domains.vehicles import looks
from cmax_domains.vehicles.systems import VEHICLES, Vehicle
from cmax_domains.vehicles.world import make_trial, world_step

Kind = Literal["puck", "unicycle", "car", "cart", "omni", "point", "drone", "hovercraft"]


def make_system(vehicle: Vehicle, tolerance: float) -> cx.System:
    """The goal is a position."""

    def distance(goal: jax.Array, state: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.square(state[: vehicle.space] - goal).sum())

    return cx.System(
        step=vehicle.step,
        is_goal=lambda goal, state: distance(goal, state) < tolerance,
        heuristic=distance,
        controls=cx.Box(-np.ones(vehicle.controls), 1),
        angles=vehicle.angles,
    )


def domain(kind: Kind = "puck", tolerance: float = 0.1, faults: bool = True) -> cx.Domain:
    """A vehicle with continuous controls meets a wall and a sticky patch that its model lacks.

    Args:
        kind: The vehicle. A car, a cart, a drone and a hovercraft have momentum.
        tolerance: In metres: how near it must come to the goal. A step is 0.1 m.
        faults: Whether most worlds also have a weak actuator or, for omni, a dead one.
    """
    if kind not in VEHICLES:
        raise ValueError(f"kind must be one of {', '.join(VEHICLES)}; got {kind!r}")
    check_positive("tolerance", tolerance)
    vehicle = VEHICLES[kind]
    return cx.Domain(
        model=make_system(vehicle, tolerance),
        world_step=partial(world_step, vehicle),
        make_trial=partial(make_trial, vehicle, faults),
        max_steps=300,
        draw=partial(looks.draw, vehicle),
        view=partial(looks.view, vehicle),
    ).identified(kind, tolerance, faults)
