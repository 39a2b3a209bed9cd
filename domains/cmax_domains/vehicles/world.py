"""Generated worlds, each with a wall, a sticky patch, noise, and perhaps a faulty actuator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains.vehicles.systems import Vehicle

THICKNESS, PATCH = 0.08, 0.3
"""In metres: half of the wall's thickness, so that no step crosses it, and the patch's radius."""


class World(NamedTuple):
    """The truth. In three dimensions the wall is a thick disc, and the sticky patch a ball."""

    agility: jax.Array
    wall: jax.Array  # its middle
    normal: jax.Array
    half_length: jax.Array
    patch: jax.Array  # its centre
    grip: jax.Array  # the share of a move that is made in the patch
    gains: jax.Array  # the share of each control that takes effect
    noise: jax.Array
    key: jax.Array


def world_step(
    vehicle: Vehicle, world: World, state: jax.Array, control: jax.Array
) -> tuple[World, jax.Array]:
    """A move into the wall ends where it began, and stops the vehicle dead."""
    (key, draw), space = jax.random.split(world.key), vehicle.space
    end, here = vehicle.step(world.agility, state, world.gains * control), state[:space]
    grip = jnp.where(jnp.square(here - world.patch).sum() < PATCH**2, world.grip, 1)
    there = here + grip * (end[:space] - here) + world.noise * jax.random.normal(draw, (space,))
    depth = ((there - world.wall) * world.normal).sum()
    aside = jnp.square(there - world.wall).sum() - depth**2
    blocked = (jnp.abs(depth) < THICKNESS) & (aside < world.half_length**2)
    end = jnp.where(blocked & np.isin(np.arange(len(end)), vehicle.velocity), 0, end)
    return world._replace(key=key), jnp.append(jnp.where(blocked, here, there), end[space:])


def make_trial(vehicle: Vehicle, faults: bool, seed: jax.Array) -> cx.Trial:
    """The wall stands across the straight way, and the patch anywhere near it."""
    own, *keys = jax.random.split(jax.random.key(seed), 6)
    space, draws = vehicle.space, iter(jax.random.uniform(keys[0], (10,)))

    def between(low: float, high: float) -> jax.Array:
        return low + (high - low) * next(draws)

    def unit(vector: jax.Array) -> jax.Array:
        return vector / jnp.sqrt(jnp.square(vector).sum())

    way, tilt, shift, aside = jax.random.normal(keys[1], (4, space))
    goal, agility = between(1.8, 2.6) * unit(way), between(0.7, 1.3)
    start = jnp.where(
        np.isin(np.arange(vehicle.coordinates), vehicle.angles), between(-np.pi, np.pi), 0
    )
    # A third of the worlds have no fault, a third a weak actuator, and the rest a dead one.
    fault, weak = between(0, 3), between(0.4, 0.8)
    gain = jnp.where(fault < 1, 1, jnp.where((fault >= 2) & vehicle.spare, 0, weak))
    faulty = jnp.arange(vehicle.controls) == jax.random.randint(keys[2], (), 0, vehicle.controls)
    world = World(
        agility=agility,
        wall=goal / 2 + 0.15 * unit(shift),
        normal=unit(unit(way) + 0.3 * unit(tilt)),
        half_length=between(0.4, 0.8),
        patch=between(0.2, 0.8) * goal + 0.5 * unit(aside),
        grip=between(0.3, 0.6),
        gains=jnp.where(faulty & faults, gain, 1),
        noise=between(0.001, 0.005),
        key=keys[3],
    )
    return cx.Trial(own, start, goal, agility, world)
