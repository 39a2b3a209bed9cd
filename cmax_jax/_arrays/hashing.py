"""A fixed-size hash index that numbers distinct keys in the order of their arrival."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees
from cmax_jax._arrays.lanes import while_any

ABSENT = 2**31 - 1
"""The row of a key that is not there: past the end of every table, so writes to it are dropped."""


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

    def probe(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        slot = carry[0]
        row = trees.take(index.slots, slot)
        collided = (row != ABSENT) & ~trees.same_key(trees.take(index.keys, row), keys)
        return jnp.where(collided, (slot + 1) & wrap, slot), row, collided

    home = hash_key(keys) & wrap
    return while_any(lambda carry: carry[2], probe, (home, home, jnp.ones(home.shape, bool)))[1]


def find_or_add(index: HashIndex, keys: jax.Array, mask: jax.Array) -> tuple[HashIndex, jax.Array]:
    """The rows of `keys[n, W]`, which must be distinct under `mask[n]`.

    Missing keys under the mask are added while there is room, and are otherwise ABSENT.
    """
    wrap = len(index.slots) - 1
    rows = find(index, keys)
    missing = mask & (rows == ABSENT)
    next_rows = index.size + jnp.cumsum(missing, dtype=jnp.int32) - 1
    added = missing & (next_rows < len(index.keys))
    rows = jnp.where(added, next_rows, rows)

    def claim(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        # Older rows are lower, so a minimum never displaces one, and settles races within a batch.
        slots, slot, homeless = carry
        free = homeless & (trees.take(slots, slot) == ABSENT)
        slots = slots.at[jnp.where(free, slot, ABSENT)].min(rows, mode="drop")
        homeless &= trees.take(slots, slot) != rows
        return slots, (slot + 1) & wrap, homeless

    slots, _, _ = while_any(lambda c: c[2], claim, (index.slots, hash_key(keys) & wrap, added))
    size = index.size + added.sum(dtype=jnp.int32)
    return HashIndex(slots, trees.put(index.keys, rows, keys, added), size), rows
