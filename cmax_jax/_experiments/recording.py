"""A run's first trial, read a few moves at a time, so that no program depends on its length."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._arrays import trees
from cmax_jax._rollout.records import Trajectory, Trial

ROOM = 128
"""The moves that a device keeps between two readings."""
MOST_ROUNDS = ROOM // 2
"""Between two readings. An accelerator may run nearly as many again before it looks up."""
MOST_MOVES = 200_000


def emptied(trajectories: Trajectory) -> Trajectory:
    """With room for the next moves."""
    return dataclasses.replace(trajectories, actions=jnp.full_like(trajectories.actions, -1))


@dataclasses.dataclass
class Recording:
    """The moves so far. It is `complete` once a reading has brought no more."""

    trials: Trial  # the first of each device
    pieces: list[Trajectory] = dataclasses.field(default_factory=list)
    moves: int = 0
    complete: bool = False

    def read(self, trajectories: Trajectory | None) -> None:
        """Takes the new moves from the first device."""
        piece = jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0))[0, 0], trajectories)
        count = min(int((piece.actions >= 0).sum()), MOST_MOVES - self.moves)
        first = 1 if self.pieces else 0  # every piece begins with the trial's start
        states = jax.tree.map(lambda leaf: leaf[first : count + 1], piece.states)
        piece = jax.tree.map(lambda leaf: leaf[:count], piece)
        self.pieces.append(dataclasses.replace(piece, states=states))
        self.moves, self.complete = self.moves + count, count == 0

    def trial(self) -> Trial:
        """Its task and its world, in NumPy."""

        def own(leaf: jax.Array) -> jax.Array | np.ndarray:
            return leaf.addressable_data(0)[0] if trees.is_key(leaf) else np.array(leaf)[0]

        return jax.tree.map(own, self.trials)

    def whole(self) -> Trajectory:
        """All the moves, with no padding."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *self.pieces)
