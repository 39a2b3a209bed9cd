"""Saved memories of an older format, or of an agent that another has superseded."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.memory_checks import is_elastic
from cmax_jax._agents.plan_keeper import Route
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays.table import Table
from cmax_jax._parts.guide import Guidance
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
    """What a predecessor learnt, in its successor's memory. Not its cache, plan or guide."""
    known = dict(jax.tree.leaves_with_path(old.learnt, _is_whole))

    def successor(path: Any, fresh: Any) -> Any:
        learnt = known.pop(path, fresh)
        if isinstance(fresh, Transitions | Route | Guidance):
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


def refittable(agent: Agent) -> dict[str, Callable[[Memory], Any]]:
    """The parts whose saved stores may have other shapes, each with what makes one that fits."""
    policy, parts = core_of(agent).policy, dict[str, Callable[[Memory], Any]]()
    if getattr(policy, "guide", None):  # it is prepared again from the rest
        parts["guide"] = lambda memory: blank_memory(agent, memory).learnt.guide
    if refitted := getattr(getattr(getattr(policy, "belief", None), "own", None), "refitted", None):

        def refit(memory: Memory) -> Any:
            if memory.steps.shape:
                return jax.vmap(refit)(memory)
            assert memory.history is not None
            moves, count = memory.history.moves, memory.history.size
            return refitted(memory.learnt.belief, moves.state, moves.action, count)

        parts["belief"] = refit
    return parts


def _is_whole(node: Any) -> bool:
    return is_elastic(node) or isinstance(node, Route | Guidance)
