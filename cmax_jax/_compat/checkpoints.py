"""Memories that were saved without a fingerprint: by release db28596, or an earlier one."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.history import Move
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import trees
from cmax_jax._search.model import CheckedModel


def misread(agent: Agent, lacking: set[str]) -> tuple[str, ...]:
    """What of its task may differ only because that release read the same files differently.

    Params that have gained fields are read anew, and so may be the goal that comes with them.
    A domain with a fingerprint builds its params from files too.
    """
    if any(name.startswith("memory/params/") for name in lacking):
        return "params", "goal"
    return ("params",) if core_of(agent).fingerprint else ()


def warn_of(path: Path, changes: str) -> None:
    """A correction cannot be told from an edit of the user's."""
    warnings.warn(
        f"checkpoint {path} is from an earlier release, and its task differs: {changes}. Either "
        "your files have changed, or that release read them differently. The run goes on with the "
        "present task, and learns again from the saved wrong moves",
        stacklevel=1,
    )


def with_failed_targets(model: CheckedModel, memory: Memory) -> Memory:
    """A failed proposal banned its action's number. Where its target is listed, it bans that."""
    history = memory.history
    if history is None or not np.asarray(history.failures.rows)[..., model.num_fixed :].any():
        return memory
    if memory.steps.shape:
        each = (trees.take(memory, lane) for lane in range(len(memory.steps)))
        lanes = [with_failed_targets(model, one) for one in each]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *lanes)
    listed = history.moves.failed & (history.times >= 0) & (history.moves.action >= model.num_fixed)
    for row in np.flatnonzero(listed):
        move: Move = trees.take(history.moves, row)
        history, full = history.with_failure(model, move, jnp.bool_(True))
        banned = history.has_failed(model, move.state).at[move.action].set(False)
        entry = trees.repeat((model.key(move.state), banned, ~full), 1)
        history = history._replace(failures=history.failures.write(*entry)[0])
    return memory._replace(history=history)
