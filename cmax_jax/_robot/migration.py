"""Saved memories of an older format, or of an agent that another has superseded."""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.memory_checks import is_elastic
from cmax_jax._agents.plan_keeper import Route
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays.table import Table
from cmax_jax._search.cache import Transitions

_NEW = re.compile(r"^memory/history/|^memory/learnt/.*/(rows/1|notes)/(reached|located|failed)\b")
"""The arrays that format 2 added."""


def blank_memory(agent: Agent, like: Memory) -> Memory:
    """A fresh memory of this agent, for a task with the shapes of another memory's."""
    task = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (like.start, like.goal, like.params))
    init: Any = functools.partial(agent.init, jax.random.key(0))
    for _ in like.steps.shape:
        init = jax.vmap(init)
    return init(*task)


def from_format_1(stored: dict[str, Any], blank: dict[str, Any]) -> dict[str, Any]:
    """Format 1 marked a blank value by NaN. It had no history, and CMAX++'s notes were bare."""
    migrated = {name: np.asarray(leaf) for name, leaf in blank.items() if _NEW.search(name)}
    # It may have met wrong moves that no history lists.
    migrated["memory/history/complete"] = np.asarray(stored.get("memory/steps") == 0)
    for name, array in stored.items():
        is_table = name.startswith("memory/learnt/") and name.endswith("/rows")
        migrated[name] = np.where(np.isnan(array), -np.inf, array) if is_table else array
    return migrated


def taken_over(old: Memory, blank: Memory) -> Memory:
    """What a predecessor learnt, in its successor's memory. The cache and the plan are left."""
    known = dict(jax.tree.leaves_with_path(old.learnt, _is_whole))

    def successor(path: Any, fresh: Any) -> Any:
        learnt = known.pop(path, fresh)
        if isinstance(fresh, Transitions | Route):
            return fresh
        if isinstance(fresh, Table) and fresh.lookup and not old.steps.shape:
            return learnt.resized(len(fresh.lookup.keys))
        if not is_elastic(fresh) and (learnt.shape, learnt.dtype) != (fresh.shape, fresh.dtype):
            known[path] = learnt
        return learnt

    learnt = jax.tree.map_with_path(successor, blank.learnt, is_leaf=_is_whole)
    for path in known:
        raise ValueError(
            f"the agent has no place for its predecessor's {jax.tree_util.keystr(path)}"
        )
    return old._replace(learnt=learnt)


def _is_whole(node: Any) -> bool:
    return is_elastic(node) or isinstance(node, Route)
