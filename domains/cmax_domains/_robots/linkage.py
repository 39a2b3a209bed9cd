"""A chain's kinematics in JAX, for many poses at once. The poses lie along the last axis.

Everything is given where it is at rest. Each moving joint is a screw motion of what it carries.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from cmax_domains._robots.chain import Chain, ancestry
from cmax_domains._robots.description import SLIDE


@dataclasses.dataclass(frozen=True)
class Linkage:
    """Frame 0 is the world, and frame i + 1 is carried by the i-th moving joint."""

    parents: np.ndarray  # int[joints]: the frame that carries each
    sources: np.ndarray  # int[joints]: its planned joint
    polynomials: np.ndarray  # [joints, terms]: its displacement from rest, highest power first
    screws: np.ndarray  # [joints, 3, 3, 4]: its motion's terms in sin, 1 - cos and the displacement
    frame_of: np.ndarray  # int[bodies]
    tip: np.ndarray  # [3]
    tip_frame: int

    @staticmethod
    def of(chain: Chain) -> "Linkage":
        """The linkage of a chain, and of whatever else its planned joints move."""
        model, data, joints = chain.model, chain.at_rest(), sorted(chain.moving)

        def carrier(body: int, before: int) -> int:
            bodies = ancestry(model, body)
            carrying = (
                i + 1 for i, j in enumerate(joints) if j < before and model.jnt_bodyid[j] in bodies
            )
            return max(carrying, default=0)

        shifts = [chain.moving[j][1] - chain.rest[model.jnt_qposadr[j]] for j in joints]
        terms = max(len(shift.coef) for shift in shifts)
        frame_of = np.array([carrier(body, model.njnt) for body in range(model.nbody)])
        last = chain.bodies[-1]
        return Linkage(
            parents=np.array([carrier(model.jnt_bodyid[j], j) for j in joints]),
            sources=np.array([chain.moving[j][0] for j in joints]),
            polynomials=np.array([np.pad(s.coef, (0, terms - len(s.coef)))[::-1] for s in shifts]),
            screws=np.array(
                [_screw(model.jnt_type[j], data.xaxis[j], data.xanchor[j]) for j in joints]
            ),
            frame_of=frame_of,
            tip=data.xpos[last] + data.xmat[last].reshape(3, 3) @ chain.tip,
            tip_frame=int(frame_of[last]),
        )

    def seen_from(self, origin: np.ndarray) -> "Linkage":
        """The same, with that point as the origin. Rounding grows with the distance from it."""
        screws = self.screws.copy()
        screws[..., 3] += screws[..., :3] @ origin
        return dataclasses.replace(self, screws=screws, tip=self.tip - origin)

    def frames(self, states: Any) -> jax.Array:
        """`[planned, B] -> [frames, 3, 4, B]`: the motion of each frame from rest."""
        planned, shifts = jnp.asarray(states, float)[self.sources], jnp.zeros((), float)
        for term in self.polynomials.T:
            shifts = shifts * planned + term[:, None]
        weights = jnp.stack([jnp.sin(shifts), 1 - jnp.cos(shifts), shifts], axis=1)
        still = jnp.eye(3, 4, dtype=float)[..., None]

        def place(frames: jax.Array, joint: Any) -> tuple[jax.Array, None]:
            number, parent, screw, weight = joint
            own: Any = sum(screw[k][..., None] * weight[k][None, None] for k in range(3))
            outer = frames[parent]
            moved = outer + sum(outer[:, k, None] * own[k][None] for k in range(3))
            return jax.lax.dynamic_update_index_in_dim(frames, moved, number, 0), None

        count = len(self.parents)
        frames = (still + 0 * shifts[:1][None])[None].repeat(count + 1, axis=0)
        joints = np.arange(1, count + 1), self.parents, jnp.asarray(self.screws, float), weights
        return jax.lax.scan(place, frames, joints)[0]

    def points(self, states: Any, at_rest: np.ndarray, frames: np.ndarray) -> jax.Array:
        """`[planned, B] -> [n, 3, B]`, for points `[n, 3]` that are fixed in `frames[n]`."""
        motions = self.frames(states)[frames]
        local = jnp.asarray(at_rest, float)[:, None, :, None]
        return motions[:, :, 3] + sum(motions[:, :, k] * local[:, :, k] for k in range(3))

    def tips(self, states: Any) -> jax.Array:
        """`[planned, B] -> [3, B]`."""
        return self.points(states, self.tip[None], np.array([self.tip_frame]))[0]

    def between(self, a: int, b: int) -> set[int]:
        """The moving joints on the way from one frame to another."""
        ways: list[set[int]] = [set(), set()]
        for way, frame in zip(ways, (a, b), strict=True):
            while frame:
                way.add(frame - 1)
                frame = int(self.parents[frame - 1])
        return ways[0] ^ ways[1]


def one_at_a_time(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A function of arrays whose last axis is a batch, as one of single items.

    Under `vmap` the batch stays innermost, which is where a CPU vectorises.
    """

    @custom_vmap
    def batched(*arrays: jax.Array) -> jax.Array:
        return function(*arrays)

    @batched.def_vmap
    def longer(size: int, mapped: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        full = (
            a if m else jnp.broadcast_to(a, (size, *a.shape))
            for a, m in zip(arrays, mapped, strict=True)
        )
        result = batched(
            *(jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], size * a.shape[-1]) for a in full)
        )
        return jnp.moveaxis(result.reshape(*result.shape[:-1], size, -1), -2, 0), True

    return lambda *arrays: batched(*(jnp.asarray(array)[..., None] for array in arrays))[..., 0]


def _screw(kind: int, axis: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    terms = np.zeros((3, 3, 4))
    if kind == SLIDE:
        terms[2, :, 3] = axis
        return terms
    cross = np.cross(np.eye(3), axis)
    for term, turn in zip(terms, (cross, cross @ cross), strict=False):
        term[:, :3], term[:, 3] = turn, -turn @ anchor
    return terms
