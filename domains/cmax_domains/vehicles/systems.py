"""Small continuous systems. Each state begins with the position, and each control is in [-1, 1]."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

STRIDE = 0.1
"""In metres: how far each goes in a step at its top speed."""


class Vehicle(NamedTuple):
    """`step(agility, state, control)`, where an agility of 1 is usual."""

    step: Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
    coordinates: int
    controls: int
    space: int = 2  # how many of the coordinates are its position
    velocity: tuple[int, ...] = ()  # the coordinates that a wall sets to zero
    angles: tuple[int, ...] = ()
    spare: bool = False  # whether it can go anywhere without any one of its actuators


def _heading(angle: jax.Array) -> jax.Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _point(agility: jax.Array, state: jax.Array, control: jax.Array) -> jax.Array:
    return state + STRIDE * control


def _unicycle(agility: jax.Array, state: jax.Array, control: jax.Array) -> jax.Array:
    angle = state[2] + 0.5 * agility * control[1]
    return jnp.append(state[:2] + STRIDE * control[0] * _heading(angle), angle)


def _car(agility: jax.Array, state: jax.Array, control: jax.Array) -> jax.Array:
    """It has a speed, and turns only while it moves."""
    speed = jnp.clip(state[3] + 0.4 * agility * STRIDE * control[0], -STRIDE, STRIDE)
    angle = state[2] + 5 * speed * control[1]
    return jnp.append(state[:2] + speed * _heading(angle), jnp.stack([angle, speed]))


def _cart(agility: jax.Array, state: jax.Array, control: jax.Array) -> jax.Array:
    """Forces act against drag, in two dimensions or in three."""
    position, velocity = jnp.split(state, 2)
    velocity += 0.2 * agility * (STRIDE * control - velocity)
    return jnp.append(position + velocity, velocity)


def _omni(agility: jax.Array, state: jax.Array, control: jax.Array) -> jax.Array:
    """Three wheels, of which any two are enough."""
    angles = np.arange(3) * 2 * np.pi / 3 + 0.3
    pushes = (control[k] * _heading(jnp.asarray(angles[k], float)) for k in range(3))
    return state + 0.6 * STRIDE * sum(pushes)


def _hovercraft(agility: jax.Array, state: jax.Array, control: jax.Array) -> jax.Array:
    """Its position, velocity, heading and rate of turn, and two fans that are slow to respond."""
    fans = state[6:] + 0.6 * (control - state[6:])
    turning = state[5] + 0.6 * (0.4 * agility * fans[1] - state[5])
    angle = state[4] + turning
    velocity = state[2:4] + 0.3 * (STRIDE * fans[0] * _heading(angle) - state[2:4])
    return jnp.concatenate([state[:2] + velocity, velocity, jnp.stack([angle, turning]), fans])


VEHICLES = {
    "puck": Vehicle(_point, 2, 2),
    "unicycle": Vehicle(_unicycle, 3, 2, angles=(2,)),
    "car": Vehicle(_car, 4, 2, velocity=(3,), angles=(2,)),
    "cart": Vehicle(_cart, 4, 2, velocity=(2, 3)),
    "omni": Vehicle(_omni, 2, 3, spare=True),
    "point": Vehicle(_point, 3, 3, space=3),
    "drone": Vehicle(_cart, 6, 3, space=3, velocity=(3, 4, 5)),
    "hovercraft": Vehicle(_hovercraft, 8, 2, velocity=(2, 3), angles=(4,)),
}
