"""A guess at why a move fell short: something is in the way, for every move that goes there."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Lesson, Rule
from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.lanes import fold_blocks
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar, State


@saved_as("centres", "counts")
class Balls(NamedTuple):
    """The barriers of each body."""

    centres: jax.Array  # float[bodies, D, capacity]; infinite where unused
    counts: jax.Array  # int32[bodies]; past the capacity, new ones have replaced the oldest


@dataclasses.dataclass(frozen=True, kw_only=True)
class Barriers(Rule):
    """Makes it costly to take a body where it once failed to go, by any action from any state.

    A hypersphere condemns one action near one whole state, so a wall is met again from every angle.
    After a wrong move, the first body that missed its predicted position gets a ball around that
    position. Moves that take the body deeper into a ball cost more; leaving is free.

    Attributes:
        bodies: `(state) -> float[n, D]`, the positions of what can be blocked. List a pushed body
            before its pusher, which stops with it.
        radius: The radius of the balls, or a tuple with one for each body.
        threshold: A body that ends further than this from its prediction has missed it. A move
            goes deeper if it nears a centre by over a quarter of this.
        surcharge: What such a move costs on top if it ends at a centre, falling to nothing at the
            edge. Keep it near the cost of a detour.
        capacity: The most balls for each body.
    """

    bodies: Callable[[State], ArrayLike]
    radius: Scalar | tuple[Scalar, ...]
    threshold: Scalar
    surcharge: Scalar = 10.0
    capacity: int = 256
    name = "barriers"
    evicts = masked = True

    def __post_init__(self) -> None:
        checks.check_function("bodies", self.bodies)
        for radius in self.radius if isinstance(self.radius, tuple) else (self.radius,):
            checks.check_number("radius", radius, zero=True)
        checks.check_number("threshold", self.threshold, zero=True)
        checks.check_number("surcharge", self.surcharge, zero=True, most=1e12)
        checks.check_count("capacity", self.capacity, most=2**16)

    def init(self, context: Context, start: State) -> Balls:
        """No barriers."""
        bodies, dimensions = self._positions(start).shape
        if isinstance(self.radius, tuple) and len(self.radius) != bodies:
            raise ValueError(f"radius has {len(self.radius)} values, but there are {bodies} bodies")
        centres = jnp.full((bodies, dimensions, self.capacity), jnp.inf, float)
        return Balls(centres, jnp.zeros(bodies, jnp.int32))

    def revise(self, store: Balls, context: Context, state: State, edges: Edges) -> Edges:
        """Adds the surcharge to each available move into a ball."""
        depths = jax.vmap(self.depth, (None, None, 0))(store, state, edges.successors)
        old = wide.Wide(edges.costs, edges.remainders)
        dearer = wide.add(wide.widen(context.faded(self.surcharge) * depths), old)
        costs, remainders = trees.select(jnp.isfinite(edges.costs), dearer, old)
        return edges._replace(costs=costs, remainders=remainders)

    def findings(self, store: Balls) -> dict[str, PyTree]:
        """The centres, as `barriers`."""
        return {"barriers": store.centres}

    def depth(self, store: Balls, state: State, successor: State) -> jax.Array:
        """How far into a ball a move takes a body: 1 at a centre, and 0 unless it goes deeper."""
        radii = jnp.asarray(self.radius, float).reshape(-1, 1)

        def deepest(so_far: jax.Array, cut: Callable[..., Any], rows: jax.Array) -> jax.Array:
            centres = cut(store.centres, 2)
            before, after = (
                self._distances(centres, self._positions(s)) for s in (state, successor)
            )
            deeper = (after < radii) & (after < before - self.threshold / 4)
            # As integers, whose maximum a kernel can take however many there are.
            return jnp.maximum(so_far, wide.ordered(jnp.where(deeper, 1 - after / radii, 0)).max())

        none = wide.ordered(jnp.zeros((), float))
        used = jnp.minimum(store.counts, self.capacity)
        return wide.unordered(fold_blocks(deepest, none, used, self.capacity, block=2))

    def learn(self, store: Balls, context: Context, lesson: Lesson) -> tuple[Balls, jax.Array]:
        """Adds the ball of a wrong move, if a body missed."""
        aims = self._positions(lesson.predicted)
        errors = jnp.linalg.norm(aims - self._positions(lesson.next_state), axis=1)
        missed = lesson.wrong & (errors > jnp.maximum(self.threshold, lesson.noise))
        return self._with_ball(store, context, aims, missed)

    def _with_ball(
        self, store: Balls, context: Context, aims: jax.Array, missed: jax.Array
    ) -> tuple[Balls, jax.Array]:
        """With a ball at the aim of the first body that missed."""
        body = jax.lax.argmax(missed, 0, jnp.int32)
        is_new = missed[body] & (self._distances(store.centres, aims)[body].min() > 0)
        full = is_new & (store.counts[body] >= self.capacity)
        added = is_new & (context.make_room | ~full)
        column = jnp.where(added, store.counts[body] % self.capacity, self.capacity)
        centres = store.centres.at[body, :, column].set(aims[body], mode="drop")
        return Balls(centres, store.counts.at[body].add(added.astype(jnp.int32))), full

    def _positions(self, state: State) -> jax.Array:
        positions = jnp.asarray(self.bodies(state), float)
        if positions.ndim != 2 or not positions.size:
            raise ValueError(f"bodies must return a row for each body, got shape {positions.shape}")
        return positions

    def _distances(self, centres: jax.Array, positions: jax.Array) -> jax.Array:
        # A sum of slices keeps the long axis innermost, where it vectorises.
        offsets = centres - positions[..., None]
        return jnp.sqrt(sum(map(jnp.square, offsets.swapaxes(0, 1))))
