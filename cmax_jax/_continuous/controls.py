"""The controls that one search tries, and the model that it sees with them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.policy import Context
from cmax_jax._arrays import trees
from cmax_jax._arrays.lanes import while_any
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._continuous.scales import MAX_HOLD, Scales, wrapped
from cmax_jax._search.model import CheckedModel, Model
from cmax_jax._search.system import CheckedSystem

SAMPLED = 2
"""How many controls a search tries besides a box's extremes."""
_ROUNDS, _SAMPLES, _NARROWING = 10, 16, 0.55
_LATTICE = 8
"""The search takes states for one if they are within a unit divided by this."""
_CHEAPEST = 0.05
"""As a share of the usual cost. A free move would let the robot circle for ever."""


def held(
    system: CheckedSystem, context: Context, hold: jax.Array, state: State, control: jax.Array
) -> State:
    """Where `hold` steps with one control end, or the first of them that is at the goal."""

    def is_busy(loop: tuple[jax.Array, State]) -> jax.Array:
        return loop[0] < hold

    def step(loop: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        goes_on = is_busy(loop) & ~system.is_goal(context.goal, loop[1])
        end = system.step(context.params, loop[1], control)
        return loop[0] + 1, trees.select(goes_on, end, loop[1])

    first = jnp.int32(1), system.step(context.params, state, control)
    return while_any(is_busy, step, first, MAX_HOLD - 1)[1]


def candidates(system: CheckedSystem, context: Context, hold: jax.Array, state: State) -> jax.Array:
    """The fixed controls. For a box, also the best two in a row that ever narrower samples find."""
    if system.box is None:
        return system.controls
    low, high = (
        jnp.asarray(bound, float)[None, None] for bound in (system.box.low, system.box.high)
    )
    draws = jax.random.uniform(
        context.key, (_ROUNDS, _SAMPLES, SAMPLED, *low.shape[2:]), float, -1, 1
    )
    # The first sample is the best so far, and of the others some change only one of the two.
    changed = np.array([[0, 0]] + [[1, 0], [1, 1], [0, 1]] * _SAMPLES)[:_SAMPLES].astype(bool)
    draws = jnp.where(changed.reshape(1, _SAMPLES, SAMPLED, *[1] * (low.ndim - 2)), draws, 0)

    def distance(pair: jax.Array) -> jax.Array:
        total, here = jnp.zeros(()), state
        for control, weight in zip(pair, (0.3, 1.0), strict=True):
            blocked = ~jnp.isfinite(system.cost(context.params, here, control))
            here = held(system, context, hold, here, control)
            left = jnp.where(
                system.is_goal(context.goal, here), 0, system.heuristic(context.goal, here)
            )
            total += jnp.where(blocked | jnp.isnan(left), jnp.inf, weight * left)
        return total

    def narrowed(best: tuple[jax.Array, jax.Array], draw: jax.Array) -> tuple[tuple, None]:
        pairs = jnp.clip(best[0][None] + best[1] * (high - low) * draw, low, high)
        chosen = jax.lax.argmin(jax.vmap(distance)(pairs), 0, jnp.int32)
        return (trees.take(pairs, chosen), best[1] * _NARROWING), None

    first = trees.repeat(system.no_control, SAMPLED), jnp.full((), 0.8, float)
    return jnp.concatenate([system.controls, jax.lax.scan(narrowed, first, draws)[0][0]])


def in_units(system: CheckedSystem, scales: Scales, state: State) -> jax.Array:
    """A state as a vector in which a brisk step is about 1 long."""
    vector = wrapped(system.angle_mask(state), trees.flatten(state))
    return vector / scales.units


def cell_key(numbers: jax.Array) -> jax.Array:
    """`uint32[2]`, equal for vectors that round to the same whole numbers."""
    whole = jnp.round(numbers).astype(jnp.int32).astype(jnp.uint32)
    factors = np.random.default_rng(0).integers(2**32, size=(2, len(whole)), dtype=np.uint32) | 1
    return jnp.stack([sum(w * f for w, f in zip(whole, row, strict=True)) for row in factors])


class SearchModel(CheckedModel):
    """The system with so many controls as its actions, and with a usual move costing 1."""

    def __init__(
        self, system: CheckedSystem, context: Context, scales: Scales, controls: jax.Array
    ) -> None:
        def with_control(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
            return lambda _, state, action: function(state, trees.take(controls, action))

        def cost(state: State, control: jax.Array) -> jax.Array:
            return jnp.maximum(system.cost(context.params, state, control) / scales.cost, _CHEAPEST)

        progress = scales.progress * scales.hold.astype(float)
        super().__init__(
            Model(
                num_actions=len(controls),
                step=with_control(functools.partial(held, system, context, scales.hold)),
                is_goal=system.is_goal,
                heuristic=lambda goal, state: system.heuristic(goal, state) / progress,
                cost=with_control(cost),
            )
        )
        self._system, self._scales, self._goal = system, scales, context.goal

    def key(self, state: State) -> jax.Array:
        """That of its cell in a fine lattice. A goal is told from the rest of its cell."""
        numbers = (
            in_units(self._system, self._scales, state) * _LATTICE / self._scales.hold.astype(float)
        )
        # What the walks never changed has no unit, so any change of it counts.
        unscaled = jax.lax.bitcast_convert_type(trees.flatten(state).astype(jnp.float32), jnp.int32)
        numbers = jnp.where(
            jnp.isinf(self._scales.units), (unscaled % 65521).astype(float), numbers
        )
        return cell_key(jnp.append(numbers, self.is_goal(self._goal, state).astype(float)))
