"""Where an arm's frames and pieces are, for many poses at once, with the robot's sizes as data.

Sums over joints and frames are matrix products, which a CPU does several times faster than the
same arithmetic fused with a look-up.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._robots.linkage import Linkage


def dot(a: Any, b: Any) -> jax.Array:
    """Of the first three numbers along the first axis."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def product(subscripts: str, a: Any, b: Any) -> jax.Array:
    """`einsum` in full float32, which is not a GPU's default."""
    return jnp.einsum(subscripts, jnp.asarray(a, float), jnp.asarray(b, float), precision="highest")


def motions_of(linkage: Linkage, screws: jax.Array, poses: jax.Array) -> jax.Array:
    """`[joints, B] -> [frames, 4, 3, B]`: the columns of each frame's motion from rest."""
    rates, offsets = jnp.asarray(linkage.polynomials[:, -2:].T[..., None], float)
    shifts = rates * jnp.asarray(poses, float)[linkage.sources] + offsets
    weights = jnp.stack([jnp.sin(shifts), 1 - jnp.cos(shifts), shifts], axis=1)
    own = product("jtx,jtb->jxb", screws.swapaxes(2, 3).reshape(len(screws), 3, 12), weights)
    own = own.reshape(len(screws), 4, 3, -1)
    frames = [jnp.broadcast_to(jnp.eye(4, 3)[..., None], own.shape[1:])]
    for joint, parent in enumerate(linkage.parents):
        outer = frames[parent]
        frames.append(outer + dot(outer[:, None], own[joint].swapaxes(0, 1)[:, :, None]))
    return jnp.stack(frames)


def carried(motions: jax.Array, frames: jax.Array, vectors: jax.Array) -> jax.Array:
    """`[n, 3, B]`: where `vectors[n, 4]` that are fixed in `frames[n]` have gone.

    A point ends with 1, and a direction with 0.
    """
    own = frames[:, None, None] == jnp.arange(len(motions))[None, :, None]
    weights = jnp.where(own, vectors[:, None], 0).reshape(len(frames), -1)
    moved = product("nx,xb->nb", weights, motions.reshape(4 * len(motions), -1))
    return moved.reshape(len(frames), 3, -1)


def by_piece(motions: jax.Array, frames: jax.Array) -> jax.Array:
    """`[3, 4, pieces, B]`: the matrix of each piece's motion."""
    own = frames[:, None] == jnp.arange(len(motions))[None]
    return product("pf,fcrb->rcpb", own, motions)


def rates_of(
    linkage: Linkage, screws: jax.Array, motions: jax.Array, point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`[3, joints, B]` twice: how each joint moves a point of the tool, and how it turns it."""
    outer = jnp.moveaxis(motions[linkage.parents], 0, 2)
    axes = jnp.stack([screws[:, 0, 2, 1], screws[:, 0, 0, 2], screws[:, 0, 1, 0]])
    turn, drift = (
        dot(outer, each[:, None, :, None])
        for each in (axes, (screws[:, 0, :, 3] + screws[:, 2, :, 3]).T)
    )
    moved = drift + jnp.cross(turn, point[:, None] - outer[3], axis=0)
    shares = np.eye(linkage.sources.max() + 1)[linkage.sources] * linkage.polynomials[:, -2:-1]
    shares[[j not in linkage.between(0, linkage.tip_frame) for j in range(len(shares))]] = 0
    return product("mj,kmb->kjb", shares, moved), product("mj,kmb->kjb", shares, turn)


def least_squares(rates: jax.Array, wanted: jax.Array, damping: jax.Array) -> jax.Array:
    """`[n, joints, B], [n, B], [B] -> [joints, B]`: the damped step that has the wanted effect."""
    square = sum(rates[:, None, j] * rates[None, :, j] for j in range(rates.shape[1]))
    square += jnp.eye(len(wanted))[..., None] * damping[None, None]

    def eliminate(row: jax.Array, table: jax.Array) -> jax.Array:
        pivot = table[row] / table[row, row][None]
        return (table - table[:, row][:, None] * pivot[None]).at[row].set(pivot)

    # By Gauss and Jordan, since a library's solver is slow for many small systems.
    solved = jax.lax.fori_loop(0, len(wanted), eliminate, jnp.hstack([square, wanted[:, None]]))
    return (rates * solved[:, -1:]).sum(axis=0)
