"""The simulated truth: a move stops at its first touch of what the model lacks, and backs off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_domains._loops import only_if
from cmax_domains.motion import pairs, sweeps
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.body import Body
from cmax_domains.motion.shapes import Obstacles
from cmax_domains.motion.touches import Contact

BACK_OFF, NOISE = 0.15, 0.01
"""In radians, but never past where the move began; and in metres, one sigma on each axis."""
_SWEEPS = 16


class World(NamedTuple):
    """The model keeps the arm off what it was told of, so only the rest is here."""

    body: Body
    hidden: Obstacles
    numb: Any  # whether the robot says nothing of a touch
    key: Any


def step(
    arm: Arm, world: World, state: jax.Array, action: jax.Array, target: jax.Array
) -> tuple[World, jax.Array, bool, Contact]:
    """The domain's `world_step`."""
    way, silent = target - state, jax.tree.map(jnp.asarray, Contact.none(arm.joints))
    key, draw = jax.random.split(world.key)

    def narrowed(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        """Finds the first sweep that touches, within a share of the move."""
        _, first, span, _ = loop
        shares = first + span * jnp.linspace(0, 1, _SWEEPS + 1)
        path = (state[:, None] + way[:, None] * shares[None])[..., None]
        found = sweeps.clear(arm.linkage, world.body, world.hidden, path, 0.0, itself=False)
        count, coarse = found.sweeps[0], span == 1
        # A long sweep may seem to touch where its parts do not, and the rest is then still to come.
        again = jnp.where(coarse, count < _SWEEPS, (count == _SWEEPS) & (shares[-1] < 0.999))
        span = jnp.where(coarse, span / _SWEEPS, span)
        return again, shares[count], span, found

    start = (
        world.hidden.count > 0,
        (world.hidden.count == 0).astype(float),
        jnp.ones(()),
        sweeps.Cleared(*jnp.zeros((3, 1), jnp.int32)),
    )
    _, share, _, found = jax.lax.while_loop(lambda loop: loop[0], narrowed, start)
    touched = share < 0.999

    def felt(_: Contact) -> Contact:
        pose, piece = state + share * way, found.piece[0]
        point = pairs.touching_point(
            arm.linkage, world.body, world.hidden, pose, piece, found.other[0]
        )
        noisy = point + NOISE * jax.random.normal(draw, (3,))
        return silent._replace(
            link=world.body.links[piece],
            point=noisy.astype(jnp.float32),
            has_point=jnp.bool_(True),
        )

    stop = state + jnp.maximum(share - BACK_OFF / (arm.length(way) + 1e-9), 0) * way
    contact = only_if(touched & ~world.numb, felt, silent)
    return world._replace(key=key), jnp.where(touched, stop, target), False, contact
