"""A fixed-size hash index that numbers distinct keys in the order of their arrival."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees
from cmax_jax._arrays.lanes import while_any
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.platform import on_accelerator

ABSENT = 2**31 - 1
"""The row of a key that is not there: past the end of every table, so writes to it are dropped."""
_REACH = 96
"""A key lies within this many slots of its home, so an accelerator finds it with one read. One that
would not is refused: by estimate, under one in a hundred million, when the table is nearly full."""


@saved_as("slots", "keys", "size")
class HashIndex(NamedTuple):
    """Open addressing with linear probing, never more than half full."""

    slots: jax.Array  # int32[2^m]: a row of `keys`, or ABSENT
    keys: jax.Array  # uint32[capacity, W]
    size: jax.Array  # int32[]


def hash_key(key: jax.Array) -> jax.Array:
    """Mixes `uint32[..., W]` into a non-negative `int32[...]`."""

    def mix(bits: jax.Array) -> jax.Array:
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
        return bits ^ (bits >> 16)

    salts = jnp.arange(1, key.shape[-1] + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B9)
    mixed = mix(key + jnp.broadcast_to(salts, key.shape)).sum(axis=-1, dtype=jnp.uint32)
    return (mixed >> 1).astype(jnp.int32)


def empty(capacity: int, key: jax.Array) -> HashIndex:
    """An index for `capacity` keys shaped like `key[W]`."""
    num_slots = 1 << (2 * capacity - 1).bit_length()
    return HashIndex(
        jnp.full(num_slots, ABSENT, jnp.int32), trees.zeros(key, capacity), jnp.int32(0)
    )


def find(index: HashIndex, keys: jax.Array) -> jax.Array:
    """The rows `int32[...]` of `keys[..., W]`, or ABSENT."""
    wrap = len(index.slots) - 1
    home = hash_key(keys) & wrap
    if on_accelerator():
        rows = trees.take(index.slots, _window(home, min(_REACH, wrap + 1)) & wrap)
        # One reduction over the slots and their words, so that the keys read are never stored.
        differ = (trees.take(index.keys, rows) != keys[..., None, :]).any(axis=-1)
        return jnp.where(differ, ABSENT, rows).min(axis=-1)

    def probe(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        slot = carry[0]
        row = trees.take(index.slots, slot)
        collided = (row != ABSENT) & ~trees.same_key(trees.take(index.keys, row), keys)
        return jnp.where(collided, (slot + 1) & wrap, slot), row, collided

    return while_any(lambda carry: carry[2], probe, (home, home, jnp.ones(home.shape, bool)))[1]


def find_or_add(index: HashIndex, keys: jax.Array, mask: jax.Array) -> tuple[HashIndex, jax.Array]:
    """The rows of `keys[n, W]`, which must be distinct under `mask[n]`.

    Missing keys under the mask are added while there is room, and are otherwise ABSENT.
    """
    wrap, rows = len(index.slots) - 1, find(index, keys)
    missing = mask & (rows == ABSENT)
    next_rows = index.size + jnp.cumsum(missing, dtype=jnp.int32) - 1
    added = missing & (next_rows < len(index.keys))
    rows, home, reach = jnp.where(added, next_rows, rows), hash_key(keys), min(_REACH, wrap + 1)
    # Trying one slot at a time takes at most `reach` turns. Trying the first free one takes a turn
    # for each key, since some key always wins.
    span, turns = (reach, len(keys)) if on_accelerator() and len(keys) < reach else (1, reach)

    def look(slots: jax.Array, tried: jax.Array, homeless: jax.Array) -> tuple[jax.Array, ...]:
        offsets = _window(tried, span)
        free = trees.take(slots, (home[:, None] + offsets) & wrap) == ABSENT
        offset = jnp.where(free & homeless[:, None], offsets, reach).min(axis=1)
        slot = jnp.where(offset < reach, (home + offset) & wrap, ABSENT)
        return slots, slot, jnp.minimum(offset + 1, tried + span), homeless

    def claim(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # Every read comes after the write, or XLA would keep a copy of the slots.
        slots, slot, tried, homeless = carry
        # Older rows are lower, so a minimum never displaces one, and settles races within a batch.
        slots = slots.at[slot].min(rows, mode="drop")
        return look(slots, tried, homeless & ((slot == ABSENT) | (trees.take(slots, slot) != rows)))

    start = look(index.slots, jnp.zeros_like(home), added)
    slots, *_, homeless = while_any(lambda c: c[3] & (c[2] <= reach), claim, start, turns)
    size = index.size + added.sum(dtype=jnp.int32)
    stored = trees.put(index.keys, rows, keys, added)
    return HashIndex(slots, stored, size), jnp.where(homeless, ABSENT, rows)


def _window(first: jax.Array, size: int) -> jax.Array:
    return first[..., None] + jax.lax.broadcasted_iota(jnp.int32, (*first.shape, size), first.ndim)
