"""A table with a row for each key."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._arrays import hashing, trees, wide
from cmax_jax._arrays.lanes import write_if_any
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree
from cmax_jax._arrays.wide import Wide

_MAX_PAIRWISE = 512
"""Up to this many rows, comparing all pairs is as fast as a sort, and lets a loop be one kernel."""


@saved_as("rows", "lookup")
class Table(NamedTuple):
    """Dense, where a key is the row's number, or hashed."""

    rows: PyTree  # [size + 1]: the last row stays blank, and is what absent keys read
    lookup: hashing.HashIndex | None

    @staticmethod
    def empty(key: jax.Array, blank: PyTree, dense_size: int | None, capacity: int) -> "Table":
        """A table of blank rows, hashed unless `dense_size` is given."""
        index = None if dense_size else hashing.empty(capacity, key)
        return Table(trees.repeat(blank, (dense_size or capacity) + 1), index)

    def read(self, key: jax.Array) -> PyTree:
        """The row of `key[W]`."""
        row = key[0] if self.lookup is None else hashing.find(self.lookup, key)
        return trees.take(self.rows, row)

    def write(self, keys: jax.Array, rows: PyTree, mask: jax.Array) -> tuple["Table", jax.Array]:
        """Stores `rows[n]` under distinct `keys[n, W]`. Also says whether any did not fit."""

        def store(carry: tuple[Table, jax.Array]) -> tuple[Table, jax.Array]:
            (old, index), where = carry[0], keys[:, 0]
            if index is not None:
                index, where = hashing.find_or_add(index, keys, mask)
            fits = where < len(jax.tree.leaves(old)[0]) - 1
            return Table(trees.put(old, where, rows, mask & fits), index), (mask & ~fits).any()

        return write_if_any(mask, store, (self, jnp.bool_(False)))


def largest_of_equals(keys: jax.Array, values: Wide, mask: jax.Array) -> jax.Array:
    """Narrows `mask[n]` to one row for each key: the one with the largest value."""
    if len(mask) <= _MAX_PAIRWISE:
        rows = jnp.arange(len(mask), dtype=jnp.int32)
        groups, among = trees.computed_once(trees.first_equal(keys, mask)), mask
        for column in (wide.ordered(-values.high), wide.ordered(-values.low), rows):
            none = jnp.full_like(column, wide.greatest(column))
            least = none.at[jnp.where(among, groups, len(mask))].min(column, mode="drop")
            among &= column == trees.take(least, groups)
        return among
    *_, order = jax.lax.sort(
        (~mask, *keys.T, -values.high, -values.low, jnp.arange(len(mask), dtype=jnp.int32)),
        num_keys=keys.shape[1] + 3,
    )
    ordered = keys[order]
    leads = jnp.append(True, ~trees.same_key(ordered[1:], ordered[:-1]))
    return mask & jnp.zeros_like(mask).at[order].set(leads)
