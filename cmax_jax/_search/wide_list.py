"""An open list from which many nodes are popped at once.

It is W queues, over which each round's children are dealt out, and a pop takes the best of each.
That needs no sort, and the best node of all is among them. A node may so be expanded before its
cheapest path is known. It is then opened again, which keeps the values admissible and consistent.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._arrays import hashing, trees, wide
from cmax_jax._arrays.wide import greatest, ordered
from cmax_jax._search.nodes import Node, least, priority

_NEVER = 2**31 - 1
_SLOTS_PER_NODE = 8


class WideList(NamedTuple):
    """One tree's list. The root is row 0, and each round adds A rows."""

    nodes: Node  # [rows, W]
    priorities: list[jax.Array]  # 4 of int[rows, W]; the first is greatest unless the node is open
    latest: jax.Array  # int32[slots]: minus the place of the last node whose key went to each slot
    popped: Node  # [W]
    is_popped: jax.Array  # bool[W]

    @staticmethod
    def start(root: Node, rows: int, width: int, num_states: int | None) -> "WideList":
        """A list from which the root was popped, with room for `rows` more."""
        popped = trees.repeat(root, width)
        nodes = trees.repeat(popped, rows + 1)
        closed = [jnp.full_like(column, greatest(column)) for column in priority(nodes)]
        slots = 1 << (min(_SLOTS_PER_NODE * rows * width, num_states or _NEVER) - 1).bit_length()
        first = jnp.arange(width, dtype=jnp.int32) == 0
        return WideList(nodes, closed, jnp.zeros(slots, jnp.int32), popped, first)

    def push(
        self, number: jax.Array, children: Node, valid: jax.Array, num_states: int | None
    ) -> "WideList":
        """Adds those of `children[A, W]` that are `valid`, and cheaper than any known path."""
        actions, width = valid.shape
        first_row = 1 + number * actions
        children, valid = trees.take(
            trees.merge_leading((children, valid)), _deal(number, *valid.shape)
        )
        children, valid = trees.computed_once((children, valid))
        keys, places = children.vertex.key, jnp.arange(len(valid), dtype=jnp.int32)

        # A slot remembers one state. Forgetting another costs a repeated expansion, and no more.
        numbered = num_states is not None and num_states <= len(self.latest)
        mixed = keys[:, 0].astype(jnp.int32) if numbered else hashing.hash_key(keys)
        mixed = trees.computed_once(mixed)
        slots = mixed & (len(self.latest) - 1)
        rivals = trees.computed_once(-trees.take(self.latest, slots))
        rival_keys, rival_g = trees.take(
            trees.merge_leading((self.nodes.vertex.key, self.nodes.g)), rivals
        )
        known = trees.same_key(rival_keys, keys)
        valid = trees.computed_once(valid & (~known | wide.less(children.g, rival_g)))
        valid = trees.computed_once(valid & ~_beaten_by_a_sibling(keys, mixed, children.g, valid))

        def write(column: jax.Array, new: jax.Array) -> jax.Array:
            rows = new.reshape(actions, width, *new.shape[1:])
            return jax.lax.dynamic_update_slice_in_dim(column, rows, first_row, axis=0)

        first, *rest = priority(children)
        fresh = [jnp.where(valid, first, greatest(first)), *rest]
        beaten = jnp.divmod(jnp.where(valid & known, rivals, self.priorities[0].size), width)
        columns = [
            self.priorities[0].at[beaten].set(greatest(first), mode="drop"),
            *self.priorities[1:],
        ]
        slots = jnp.where(valid, slots, _NEVER)
        return self._replace(
            nodes=jax.tree.map(write, self.nodes, children),
            priorities=jax.tree.map(write, columns, fresh),
            latest=self.latest.at[slots].min(-first_row * width - places, mode="drop"),
        )

    def pop(self) -> tuple["WideList", Node, jax.Array]:
        """Removes the best of each queue. Also returns the best of all, and whether there is one.

        A goal stays until it is the best of all. Nothing behind it in its queue can beat it.
        """
        rows, queues = (
            jax.lax.broadcasted_iota(jnp.int32, self.priorities[0].shape, d) for d in (0, 1)
        )
        *heads, row = least([*self.priorities, rows], jnp.bool_(True), axis=0)
        is_open = heads[0] != greatest(heads[0])
        *_, queue = least([*heads, row, queues[0]], jnp.bool_(True), axis=0)
        popped = trees.take(trees.merge_leading(self.nodes), row * len(row) + queues[0])
        is_popped = is_open & ~popped.vertex.terminal
        first = jnp.where(
            (rows == row[None]) & is_popped[None], greatest(heads[0]), self.priorities[0]
        )
        remaining = WideList(
            self.nodes, [first, *self.priorities[1:]], self.latest, popped, is_popped
        )
        return remaining, trees.take(popped, queue), is_open.any()


def _deal(number: jax.Array, actions: int, width: int) -> jax.Array:
    """Which child goes to each place. Siblings part, by a stride that changes every round."""
    coprime = [stride for stride in range(1, width) if math.gcd(stride, width) == 1]
    # In the order of the golden ratio's multiples, so that successive ones are far apart.
    strides = np.array(coprime, np.int32)[np.argsort(np.arange(len(coprime)) * 0.618034 % 1)]
    stride = trees.take(jnp.asarray(strides), number % len(strides))
    action, queue = (jax.lax.broadcasted_iota(jnp.int32, (actions, width), d) for d in (0, 1))
    return (action * width + (queue + action * stride) % width).ravel()


def _beaten_by_a_sibling(
    keys: jax.Array, mixed: jax.Array, g: wide.Wide, valid: jax.Array
) -> jax.Array:
    """Compares each with one other: about the cheapest of those whose keys mix alike."""
    places = jnp.arange(len(valid), dtype=jnp.int32)
    low = (1 << len(valid).bit_length()) - 1
    rough = ordered(g.high.astype(jnp.float32)) & ~low
    ranks = trees.computed_once(jnp.where(valid, rough | places, _NEVER))
    alike = trees.computed_once(jnp.where(mixed[:, None] == mixed[None], ranks[:, None], _NEVER))
    best = trees.computed_once(alike.min(axis=0) & low)
    best_keys, best_g = trees.take((keys, g), best)
    return (best != places) & trees.same_key(best_keys, keys) & ~wide.less(g, best_g)
