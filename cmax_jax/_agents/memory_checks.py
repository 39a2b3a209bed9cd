"""Telling whether a memory is one that an agent can use."""

from typing import Any

import jax

from cmax_jax._agents.core import Core
from cmax_jax._agents.history import History
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays.table import Table
from cmax_jax._search.cache import Transitions


def check_kind(memory: Any) -> Memory:
    """Requires a memory."""
    if not isinstance(memory, Memory):
        raise TypeError(f"memory must come from init, act or observe, got {type(memory).__name__}")
    return memory


def check_owner(core: Core, memory: Memory) -> None:
    """Requires one task's memory, of an agent with the same parts."""
    if memory.steps.shape != ():
        raise ValueError(
            f"memory is a batch of shape {memory.steps.shape}: use jax.vmap, or rollout_batch"
        )
    task = memory.start, memory.goal, memory.params
    try:
        own = jax.eval_shape(lambda: core.init(jax.random.key(0), *task))
    except (TypeError, ValueError) as error:
        raise ValueError(f"memory is for a task that does not fit the model: {error}") from error
    there, here = _forms(memory.learnt), _forms(own.learnt)
    for name in here | there:
        if there.get(name) != here.get(name):
            raise ValueError(
                f"memory is another agent's: learnt{name} is {there.get(name, 'absent')} in it, "
                f"and {here.get(name, 'absent')} for this agent"
            )
    if not isinstance(memory.history, History):
        raise ValueError(
            "memory has lost its history, the list of its wrong moves: "
            "pass a memory just as init, act or observe returned it"
        )


def is_elastic(node: Any) -> bool:
    """Hashed tables and caches carry their own capacity, so an agent can use any size of them."""
    return isinstance(node, Transitions) or (isinstance(node, Table) and bool(node.lookup))


def _forms(learnt: Any) -> dict[str, str]:
    def form(node: Any) -> str:
        if isinstance(node, Transitions):
            return "a cache"
        if isinstance(node, Table):
            rows = (f"{x.dtype}{[*x.shape[1:]]}" for x in jax.tree.leaves((node.rows, node.lookup)))
            return f"a hashed table of {', '.join(rows)}"
        return f"{node.dtype}{list(node.shape)}"

    nodes = jax.tree.leaves_with_path(learnt, is_elastic)
    return {jax.tree_util.keystr(path): form(node) for path, node in nodes}
