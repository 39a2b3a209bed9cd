"""Algorithm 3's update: after each move, N batches of B lookaheads from visited states."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._arrays import checks, meshes, trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar, State

Carry = TypeVar("Carry")


@saved_as("items", "added")
class Buffer(NamedTuple):
    """A ring of the latest items."""

    items: PyTree
    added: jax.Array  # how many ever were


@dataclasses.dataclass(frozen=True, kw_only=True)
class Replay:
    """Improves the values after each move, from states visited earlier.

    Attributes:
        updates: N, the batches after each move.
        batch_size: B, the states in a batch, drawn with replacement.
        capacity: States are drawn from this many latest ones.
        include_latest: Whether every batch includes the state just left.
        hindsight: The probability that a lookahead aims for a goal achieved later in the trial.
        achieved_goal: `(state) -> goal`, the goal that a state achieves. Needed for `hindsight`.
    """

    updates: int = 5
    batch_size: int = 64
    capacity: int = 1024
    include_latest: bool = False
    hindsight: Scalar = 0.0
    achieved_goal: Callable[[State], PyTree] | None = None

    def __post_init__(self) -> None:
        for name in ("updates", "batch_size", "capacity"):
            checks.check_count(name, getattr(self, name))
        checks.check_number("hindsight", self.hindsight, zero=True, most=1)
        if self.achieved_goal is not None:
            checks.check_function("achieved_goal", self.achieved_goal)
        elif isinstance(self.hindsight, jax.core.Tracer) or self.hindsight > 0:
            raise ValueError(
                "hindsight needs achieved_goal, a function that gives the goal a state achieves"
            )

    def init(self, item: PyTree) -> Buffer:
        """An empty buffer for items like this one."""
        return Buffer(trees.zeros(item, self.capacity), jnp.int32(0))

    def remember(self, buffer: Buffer, item: PyTree, active: jax.Array) -> Buffer:
        """Adds an item in place of the oldest."""
        items = trees.put(buffer.items, buffer.added % self.capacity, item, active)
        return Buffer(items, buffer.added + active.astype(jnp.int32))

    def run(
        self,
        buffer: Buffer,
        context: Context,
        improve: Callable[[Carry, Context, PyTree, PyTree], Carry],
        carry: Carry,
        state_of: Callable[[PyTree], State] = lambda item: item,
    ) -> Carry:
        """Calls `improve(carry, context, goals[B], items[B])` on N fresh batches."""

        def update(carry: Carry, key: jax.Array) -> tuple[Carry, None]:
            return improve(carry, context, *self._sample(buffer, key, context.goal, state_of)), None

        carry = meshes.stable(lambda carry: update(carry, context.key), carry)
        return jax.lax.scan(update, carry, jax.random.split(context.key, self.updates))[0]

    def _sample(
        self, buffer: Buffer, key: jax.Array, goal: PyTree, state_of: Callable[[PyTree], State]
    ) -> tuple[PyTree, PyTree]:
        when, later, coin = jax.random.uniform(key, (3, self.batch_size), jnp.float32)

        def between(first: jax.Array, fraction: jax.Array) -> jax.Array:
            span = (buffer.added - first).astype(jnp.float32)
            return jnp.minimum(first + (fraction * span).astype(jnp.int32), buffer.added - 1)

        times = between(jnp.maximum(buffer.added - self.capacity, 0), when)
        if self.include_latest:
            times = times.at[0].set(buffer.added - 1)
        goals = trees.repeat(goal, self.batch_size)
        if self.achieved_goal is not None:
            achieved_goal = self.achieved_goal

            def achieved(item: PyTree) -> PyTree:
                result = achieved_goal(state_of(item))
                return trees.conform("achieved_goal's result", result, goal, "goal")

            future = trees.take(buffer.items, between(times, later) % self.capacity)
            goals = trees.select(
                coin.astype(float) < self.hindsight, jax.vmap(achieved)(future), goals
            )
        return goals, trees.take(buffer.items, times % self.capacity)
