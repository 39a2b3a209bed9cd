"""An arm's size, and the moves that follow from it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._numbers import check_positive, rounded
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.linkage import Linkage, one_at_a_time

QUANTUM = 2.0**-20
"""States and strides are multiples of this, so that a move and its opposite cancel exactly."""
SAMPLES = 4096
_STRIDE, _TOLERANCE, _LONGEST_STRIDE = 0.15, 0.04, 1.0
_USUAL_REACH = 0.8, 1.2
_REDUNDANT = 5
"""With so many joints, some lattice pose lies near any point, however coarse the stride."""


@dataclasses.dataclass(frozen=True, eq=False)
class Arm:
    """A chain with its strides. Lengths that suit an arm of about a metre are times `scale`."""

    chain: Chain
    linkage: Linkage
    poses: np.ndarray  # [joints, SAMPLES]: a fixed sample, many of them at limits
    reach: float
    scale: float
    tolerance: float
    stride: float
    strides: np.ndarray  # [joints]: a slide's is in metres
    travel: float  # the furthest that a move usually takes the tip
    leverage: np.ndarray  # [joints]: how far each takes it, as a share of the furthest

    @staticmethod
    def of(chain: Chain, tolerance: float | None, stride: float | None) -> "Arm":
        """Fills in what the user left out."""
        check_positive("tolerance", tolerance)
        check_positive("stride", stride)
        if stride is not None and not 1e-3 <= stride <= _LONGEST_STRIDE:
            raise ValueError(f"stride must be from 0.001 to {_LONGEST_STRIDE} rad, got {stride}")
        linkage, (low, high), joints = Linkage.of(chain), chain.one_turn.T, len(chain.joints)
        shares = np.random.default_rng(0).uniform(-0.1, 1.1, (SAMPLES, joints)).clip(0, 1)
        poses = (low + shares * (high - low)).T
        few = poses[:, :256]
        parked = np.where(chain.slides[:, None], (low + high)[:, None] / 2, few)
        nudged = few[:, None] + 0.01 * np.eye(joints)[..., None]
        tips = chain.tips(np.hstack([few, parked, nudged.reshape(joints, -1)]).T)
        tips, turned, moved = tips[:256], tips[256:512], tips[512:].reshape(joints, 256, 3)
        levers = np.linalg.norm(moved - tips, axis=-1).max(axis=1) / 0.01
        if levers.max() < 1e-6:
            raise ValueError("tip lies on the axes of all its joints, so nothing moves it")
        reach = max(levers[~chain.slides].max(initial=0), np.ptp(turned, axis=0).max() / 2)
        reach = rounded(max(reach, np.ptp(tips, axis=0).max() / (2 if reach < 1e-6 else 20)))
        scale = reach / float(np.clip(reach, *_USUAL_REACH))
        tolerance = tolerance or rounded(_TOLERANCE * scale)
        units = np.where(chain.slides, reach / 2, 1)
        if stride is None:
            # Rounding each joint to its lattice must leave the tip within the tolerance.
            fine = 2 * tolerance / np.linalg.norm(levers * units)
            stride = rounded(np.clip(fine * (4 if joints >= _REDUNDANT else 1), 1e-3, _STRIDE))
        strides = np.maximum(1, np.round(stride * units / QUANTUM)) * QUANTUM
        travel = float((levers * strides).max()) / 2
        return Arm(
            chain,
            linkage,
            poses,
            reach,
            scale,
            tolerance,
            stride,
            strides,
            travel,
            levers * strides / (2 * travel),
        )

    @property
    def joints(self) -> int:
        """How many are planned."""
        return len(self.strides)

    @property
    def moves(self) -> np.ndarray:
        """`[actions, joints]`: action 2i turns joint i down, and 2i + 1 up."""
        return np.kron(np.diag(self.strides), [[-1], [1]])

    def step(self, state: jax.Array, action: jax.Array) -> jax.Array:
        """Where a move ends, if it is allowed."""
        return jnp.round(state / QUANTUM) * QUANTUM + jnp.asarray(self.moves, float)[action]

    def shortest(self, changes: jax.Array) -> jax.Array:
        """Changes `[joints, ...]` of the joints, with those of endless ones the short way round."""
        if not self.chain.endless.any():
            return changes
        endless = self.chain.endless.reshape(-1, *[1] * (changes.ndim - 1))
        return changes - jnp.where(endless, 2 * np.pi * jnp.round(changes / (2 * np.pi)), 0)

    def within_limits(self, state: jax.Array, action: jax.Array) -> jax.Array:
        """Whether the moved joint stays within the limit that it goes towards."""
        signs = np.tile([-1, 1], self.joints)
        room = jnp.asarray(signs * self.chain.limits.ravel(), float)[action]
        return jnp.asarray(signs, float)[action] * self.step(state, action)[action // 2] <= room

    def tip(self, state: jax.Array) -> jax.Array:
        """Where the tip is in one pose."""
        return self._tip(state)

    @functools.cached_property
    def _tip(self) -> jax.stages.Wrapped:
        return jax.jit(one_at_a_time(self.linkage.tips))
