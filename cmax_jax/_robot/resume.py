"""Continuing from a checkpoint, which must have been saved for the task at hand."""

from pathlib import Path

import jax
import jax.numpy as jnp

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays.names import named
from cmax_jax._robot import differences, saving
from cmax_jax._robot.tick import Pending

_REMEDIES = {
    "params": "Use the files and flags that it was saved with, or begin a new memory in another "
    "file or --out folder. In Python, load_memory and Agent.retarget keep its wrong moves",
    "goal": "Pass retarget=True to keep what it knows of the world",
}


def resumed(
    path: Path, agent: Agent, task: Memory, retarget: bool | None, key: str | None = None
) -> tuple[Memory, Pending]:
    """The checkpoint's memory and move, for the goal and params of `task`.

    Another goal is refused unless `retarget` is true. If that is None, the memory keeps its own.
    """
    memory, pending, lacking, is_old = saving.load(path, agent, task, key)
    memory = _filled_in(memory, task, lacking)
    if retarget is None:
        task = task._replace(goal=memory.goal)
    changes = {
        name: found
        for name in _REMEDIES
        if (found := differences.of_arrays(name, getattr(memory, name), getattr(task, name)))
    }
    if not changes:
        return memory, pending
    unasked = [name for name in changes if not (name == "goal" and retarget)]
    if unasked and is_old:
        from cmax_jax._compat import checkpoints

        excused = checkpoints.misread(agent, lacking)
        if not (refused := [name for name in unasked if name not in excused]):
            checkpoints.warn_of(path, "; ".join(changes[name] for name in unasked))
        unasked = refused
    if unasked:
        name = unasked[0]
        what = "set of params" if name == "params" else name
        raise ValueError(
            f"checkpoint {path} was saved for a different {what}: {changes[name]}. "
            + _REMEDIES[name]
        )
    new_params = [task.params] if "params" in changes else []
    # The last state stays, so that endless angles go on in the turn that the memory knows.
    return agent.retarget(memory, task.goal, *new_params), pending._replace(action=jnp.int32(-1))


def _filled_in(memory: Memory, task: Memory, lacking: set[str]) -> Memory:
    """An array of the task that the file lacks cannot have been changed by the user."""
    given = named({"goal": task.goal, "params": task.params}, "memory")
    leaves = named(memory, "memory") | {name: given[name] for name in given.keys() & lacking}
    return jax.tree.unflatten(jax.tree.structure(memory), leaves.values())
