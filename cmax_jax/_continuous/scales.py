"""The sizes of things in a system, measured by walking its model at random."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.policy import Context
from cmax_jax._arrays import trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import State
from cmax_jax._search.system import CheckedSystem

MAX_HOLD = 8
_WALKS, _STEPS, _SWITCH = 8, 48, 0.15
"""A walk keeps its control for some steps, so that a body with momentum gets up to speed."""
_PROBES = 8
"""At so many of the states walked to, coordinates are nudged and controls compared."""
_QUANTILE = 0.85
_READ = 0.25
"""A coordinate is a position if it has this share of the largest effect on the heuristic."""
_STEERED = 0.8
"""A control is held until the choice of it matters by this share of the distance covered."""


@saved_as("units", "position", "hold", "cost", "progress")
class Scales(NamedTuple):
    """What `continuous` measured. Its vectors follow the state's numbers, leaf by leaf.

    Attributes:
        units: How much each coordinate changes in a brisk step. `inf` if it never changed.
        position: Which coordinates the heuristic depends on. Obstacles are guessed in those.
        hold: For how many steps the search keeps a control. It is 1 unless there is momentum.
        cost: That of a usual step.
        progress: How far the heuristic falls in a good step.
    """

    units: jax.Array
    position: jax.Array
    hold: jax.Array
    cost: jax.Array
    progress: jax.Array


def measure(system: CheckedSystem, context: Context, start: State, given: Scales) -> Scales:
    """Those that are not `given`, which has None for them."""
    heuristic = jax.vmap(functools.partial(system.heuristic, context.goal))
    before, after, costs = _walks(system, context, start)
    probes = jax.tree.map(lambda leaf: leaf[-1 :: -(len(leaf) // _PROBES - 1)][:_PROBES], before)
    units, position, hold, cost, progress = given
    if units is None:
        changes = jax.vmap(functools.partial(offset, system.angle_mask(start)))(after, before)
        units = _quantile(jnp.abs(changes), _QUANTILE, math.inf)
    if position is None:
        # On the straight way to the goal, a small step sideways hardly shows, but a long one does.
        near, far = (_matters(heuristic, probes, steps * units) for steps in (1, 64))
        position = near | far
    if hold is None:
        hold = _steps_to_steer(system, context, probes, jnp.where(position, units, jnp.inf))
    if cost is None:
        cost = _quantile(costs[:, None], 0.5, 1.0)[0]
    if progress is None:
        progress = _quantile(
            jnp.abs(heuristic(before) - heuristic(after))[:, None], _QUANTILE, 1.0
        )[0]
    return Scales(units, position, hold, cost, progress)


def offset(angles: np.ndarray, a: State, b: State) -> jax.Array:
    """`a - b` as a vector, in which each angle goes the short way round."""
    difference = trees.flatten(a) - trees.flatten(b)
    return wrapped(angles, difference)


def wrapped(angles: np.ndarray, vector: jax.Array) -> jax.Array:
    """With its angles from -π to π."""
    if not angles.any():
        return vector
    return vector - jnp.where(angles, math.tau * jnp.round(vector / math.tau), 0)


def _shifted(state: State, change: jax.Array) -> State:
    """A state plus a vector. Whole numbers stay whole."""
    leaves, structure = jax.tree.flatten(state)
    ends, moved = np.cumsum([leaf.size for leaf in leaves]), []
    for leaf, end in zip(leaves, ends, strict=True):
        total = leaf.astype(float) + change[end - leaf.size : end].reshape(leaf.shape)
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        moved.append((total if is_float else jnp.round(total)).astype(leaf.dtype))
    return jax.tree.unflatten(structure, moved)


def _matters(heuristic: Callable[[State], jax.Array], probes: State, sizes: jax.Array) -> jax.Array:
    """Which coordinates change the heuristic much, when each is changed by its size."""

    def effect(change: jax.Array) -> jax.Array:
        changed = jax.vmap(_shifted, (0, None))(probes, change)
        return _finite(jnp.abs(heuristic(changed) - heuristic(probes))).max()

    effects = jax.vmap(effect)(jnp.diag(_finite(sizes)))
    return effects >= _READ * effects.max()


def _steps_to_steer(
    system: CheckedSystem, context: Context, probes: State, units: jax.Array
) -> jax.Array:
    """After how many steps different controls have led to places that are well apart."""

    def spread(ends: State) -> tuple[State, jax.Array]:
        ends = jax.vmap(functools.partial(system.step, context.params))(ends, system.controls)
        first = trees.take(ends, 0)
        apart = jax.vmap(lambda end: offset(system.angle_mask(first), end, first) / units)(ends)
        return ends, jnp.ptp(_finite(apart), axis=0).max()

    fans = trees.transposed(trees.repeat(probes, system.num_fixed))
    spreads = jax.lax.scan(lambda fans, _: jax.vmap(spread)(fans), fans, length=MAX_HOLD)[1]
    steps = jnp.arange(1, MAX_HOLD + 1, dtype=jnp.int32)
    return jnp.where(spreads.mean(axis=1) >= _STEERED * steps.astype(float), steps, MAX_HOLD).min()


def _walks(system: CheckedSystem, context: Context, start: State) -> tuple[State, State, jax.Array]:
    """The states before and after each step, and its cost. An impossible step stays put."""
    draws = jax.random.uniform(context.key, (_STEPS, _WALKS, 2))

    def step(
        state: State, action: jax.Array, draw: jax.Array
    ) -> tuple[State, jax.Array, jax.Array]:
        fresh = jnp.minimum((draw[1] * system.num_fixed).astype(jnp.int32), system.num_fixed - 1)
        action = jnp.where((draw[0] < _SWITCH) | (action < 0), fresh, action)
        control = trees.take(system.controls, action)
        end, cost = (each(context.params, state, control) for each in (system.step, system.cost))
        possible = trees.is_finite(end) & jnp.isfinite(cost)
        return trees.select(possible, end, state), jnp.where(possible, action, -1), cost

    def each(now: tuple[State, jax.Array], draw: jax.Array) -> tuple[tuple, tuple]:
        ends, actions, costs = jax.vmap(step)(*now, draw)
        return (ends, actions), (now[0], ends, costs)

    first = trees.repeat((start, jnp.int32(-1)), _WALKS)
    return trees.merge_leading(jax.lax.scan(each, first, draws)[1])


def _finite(numbers: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(numbers), numbers, 0)


def _quantile(sizes: jax.Array, share: float, otherwise: float) -> jax.Array:
    """Of each column's positive numbers. It is found bit by bit, since a kernel cannot sort."""
    bits = jax.lax.bitcast_convert_type(_finite(sizes).astype(jnp.float32), jnp.int32)
    count = (bits > 0).sum(axis=0, dtype=jnp.int32)
    above = ((1 - share) * count.astype(float)).astype(jnp.int32) + 1

    def with_bit(number: jax.Array, so_far: jax.Array) -> jax.Array:
        more = so_far | (jnp.int32(1) << (30 - number))
        return jnp.where((bits >= more[None]).sum(axis=0, dtype=jnp.int32) >= above, more, so_far)

    found = jax.lax.fori_loop(jnp.int32(0), jnp.int32(31), with_bit, jnp.zeros_like(count))
    found = jax.lax.bitcast_convert_type(found, jnp.float32).astype(float)
    return jnp.where(count > 0, found, otherwise)
