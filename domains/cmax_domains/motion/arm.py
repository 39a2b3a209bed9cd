"""What all the problems of one robot share: its planned joints, and how far apart two poses are."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_domains._robots.chain import Chain
from cmax_domains._robots.linkage import Linkage

_RADIANS_A_METRE = 3.0
"""A slide counts as a hinge that is a third of a metre from what it moves."""


@dataclasses.dataclass(frozen=True, eq=False)
class Arm:
    """A pose is the positions of the planned joints. Lengths in joint space are in radians."""

    chain: Chain
    linkage: Linkage
    stride: float  # the length of the longest move

    @staticmethod
    def of(chain: Chain, stride: float) -> "Arm":
        """The arm, or an error if the curvature of its motion cannot be bounded."""
        for joint, (_, position) in chain.moving.items():
            if position.trim().degree() > 1:
                name = chain.model.joint(joint).name
                raise ValueError(f"joint {name!r} follows another along a curve: use --hold {name}")
        return Arm(chain, Linkage.of(chain), stride)

    @property
    def joints(self) -> int:
        """How many are planned."""
        return len(self.chain.joints)

    @property
    def weights(self) -> np.ndarray:
        """What a unit of each joint counts for in a length."""
        return np.where(self.chain.slides, _RADIANS_A_METRE, 1).astype(np.float32)

    def length(self, change: jax.Array) -> jax.Array:
        """Of `change[joints, ...]`."""
        return jnp.sqrt(sum((w * change[j]) ** 2 for j, w in enumerate(self.weights.tolist())))

    def nearest_turn(self, pose: Any, near: Any) -> jax.Array:
        """`pose[..., joints]`, with whole turns of its endless joints that bring it nearest."""
        turns = jnp.round((near - pose) / math.tau)
        return jnp.where(
            jnp.broadcast_to(self.chain.endless, turns.shape), pose + math.tau * turns, pose
        )

    def bounds(self, here: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where poses are drawn: within the limits, and within a turn of this one."""
        low, high = self.chain.limits.T.astype(np.float32)
        turn = np.where(
            self.chain.endless, 1.5 * math.pi, np.where(self.chain.slides, np.inf, math.tau)
        )
        return jnp.maximum(low, here - turn), jnp.minimum(high, here + turn)
