"""What an earlier version of a preset or of a part learnt, in the memory of today's."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.memory_checks import is_elastic
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import hashing, trees
from cmax_jax._arrays.names import named
from cmax_jax._arrays.table import Table

_MADE_AGAIN = "/transitions", "/route/", "/guide/"


def taken_over(old: Memory, blank: Memory) -> Memory:
    """Arrays go to those of the same name. The cache, the plan and the guide are made again."""
    known = named(old.learnt, "learnt", is_elastic)
    leaves = []
    for name, fresh in named(blank.learnt, "learnt", is_elastic).items():
        learnt = known.get(name)
        if learnt is None or any(part in name for part in _MADE_AGAIN):
            learnt = fresh
        elif isinstance(fresh, Table):
            learnt = learnt if old.steps.shape else _resized(learnt, fresh)
        elif (learnt.shape, learnt.dtype) != (fresh.shape, fresh.dtype):
            raise ValueError(f"the agent has no place for its predecessor's {name}")
        leaves.append(learnt)
    structure = jax.tree.structure(blank.learnt, is_elastic)
    return old._replace(learnt=jax.tree.unflatten(structure, leaves))


def refitted(agent: Agent, memory: Memory, blank: Callable[[], Memory], names: set[str]) -> Memory:
    """A memory in which the named arrays have other shapes, made to fit where a part can do that.

    A guide is prepared again. A rule may have `refitted(store, states, actions, count)`, which is
    also given the wrong moves so far.
    """
    if memory.steps.shape:
        lanes = jax.vmap(lambda one, fresh: refitted(agent, one, lambda: fresh, names))
        return lanes(memory, blank())
    for name, rule in getattr(getattr(core_of(agent).policy, "rules", None), "links", {}).items():
        if hasattr(rule, "refitted") and any(f"/rules/{name}/" in each for each in names):
            assert memory.history is not None
            moves, rules = memory.history.moves, memory.learnt.rules
            store = rule.refitted(rules[name], moves.state, moves.action, memory.history.size)
            memory = memory._replace(learnt=memory.learnt._replace(rules=rules | {name: store}))
    arrays = named(memory, "memory")
    if any("/guide/" in name for name in names):
        arrays |= {k: fresh for k, fresh in named(blank(), "memory").items() if "/guide/" in k}
    return jax.tree.unflatten(jax.tree.structure(memory), arrays.values())


def _resized(table: Table, like: Table) -> Table:
    """A hashed table with the other's room, or as it is if its rows need more."""
    assert table.lookup is not None
    assert like.lookup is not None
    index, capacity = table.lookup, len(like.lookup.keys)
    if not index.size <= capacity < len(index.keys):
        return table
    used = jnp.arange(capacity, dtype=jnp.int32) < index.size
    smaller, _ = hashing.find_or_add(like.lookup, index.keys[:capacity], used)
    return Table(trees.take(table.rows, jnp.append(jnp.arange(capacity), len(index.keys))), smaller)
