"""Successors from the model, through an optional cache.

CMAX never changes its model, so a transition computed once holds for ever. The cache may evict,
which costs time but never changes a result.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import hashing, trees
from cmax_jax._arrays.lanes import map_where, update_if_any
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._search.model import CheckedModel

_WAYS = 8
"""Slots that a state may occupy. With fewer, states in constant use evict each other."""


@saved_as("keys", "successors", "writes")
class Cache(NamedTuple):
    """Buckets of `_WAYS` slots, each replaced oldest first."""

    keys: jax.Array  # uint32[buckets, _WAYS, W]
    successors: State  # [buckets * _WAYS, A]
    writes: jax.Array  # int32[buckets]


@saved_as("cache", "simulated")
class Transitions(NamedTuple):
    """The cache, and a count of the model's work."""

    cache: Cache | None
    simulated: jax.Array  # may wrap round; only differences are reported


@dataclasses.dataclass(frozen=True)
class Successors:
    """Calls the model, remembering the successors of up to `capacity` states."""

    capacity: int

    def init(self, model: CheckedModel, start: State) -> Transitions:
        """An empty cache."""
        buckets = -(-self.capacity // _WAYS)
        cache = Cache(
            trees.zeros(model.key(start), buckets, _WAYS),
            trees.zeros(start, buckets * _WAYS, model.num_fixed),
            jnp.zeros(buckets, jnp.int32),
        )
        return Transitions(cache if buckets else None, jnp.int32(0))

    def expand(
        self,
        model: CheckedModel,
        store: Transitions,
        params: PyTree,
        states: State,
        wanted: jax.Array,
    ) -> tuple[Transitions, State]:
        """The successors `[B, A]` of `states[B]`, valid where `wanted[B]`."""
        simulate = functools.partial(model.each_action, model.step)
        cache = store.cache
        if cache is None:
            simulated = store.simulated + model.num_fixed * wanted.sum(dtype=jnp.int32)
            return Transitions(None, simulated), jax.vmap(simulate, (None, 0))(params, states)
        keys = jax.vmap(model.key)(states)
        buckets = hashing.hash_key(keys) % len(cache.writes)
        ways, writes = jnp.arange(_WAYS, dtype=jnp.int32)[None], cache.writes[buckets]
        matches = trees.same_key(cache.keys[buckets], keys[:, None]) & (ways < writes[:, None])
        slots = buckets * _WAYS + jax.lax.argmax(matches, 1, jnp.int32)
        missing = wanted & ~matches.any(axis=1)

        def fill(carry: tuple[Transitions, State]) -> tuple[Transitions, State]:
            (cache, simulated), successors = carry
            assert cache is not None
            twin = trees.first_equal(keys, missing)
            computed = twin == jnp.arange(len(keys), dtype=jnp.int32)
            fresh = map_where(simulate, params, states, computed)
            cache = _insert(cache, buckets, writes, keys, fresh, computed)
            simulated += model.num_fixed * computed.sum(dtype=jnp.int32)
            successors = trees.select(missing, trees.take(fresh, twin), successors)
            return Transitions(cache, simulated), successors

        return update_if_any(missing, fill, (store, trees.take(cache.successors, slots)))

    def predict(
        self,
        model: CheckedModel,
        store: Transitions,
        params: PyTree,
        state: State,
        action: jax.Array,
        wanted: jax.Array,
    ) -> tuple[Transitions, State]:
        """Where the model says that one fixed action ends."""
        action = model.nearest_fixed(action)
        if store.cache is None:
            store = store._replace(simulated=store.simulated + wanted.astype(jnp.int32))
            return store, model.step(params, state, action)
        store, successors = self.expand(model, store, params, *trees.repeat((state, wanted), 1))
        return store, trees.take(successors, (0, action))


def _insert(
    cache: Cache,
    buckets: jax.Array,
    writes: jax.Array,
    keys: jax.Array,
    successors: State,
    mask: jax.Array,
) -> Cache:
    # Newcomers to one bucket take successive slots, so that no slot is written twice.
    ahead = jnp.tril((buckets[:, None] == buckets[None]) & mask[None], -1).sum(1, dtype=jnp.int32)
    mask &= ahead < _WAYS
    way = (writes + ahead) % _WAYS
    buckets_or_none = jnp.where(mask, buckets, len(cache.writes))
    return Cache(
        cache.keys.at[buckets_or_none, way].set(keys, mode="drop"),
        trees.put(cache.successors, buckets * _WAYS + way, successors, mask),
        cache.writes.at[buckets_or_none].add(1, mode="drop"),
    )
