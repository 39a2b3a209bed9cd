"""An agent's memory on disk: a safetensors file with a format version. Nothing in it is code."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from cmax_jax._agents.agent import Agent, Memory
from cmax_jax._arrays import checks
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._files import write_atomically
from cmax_jax._search.model import CheckedModel

FORMAT = "1"
_KIND = "cmax-jax memory"


class Pending(NamedTuple):
    """A move that was chosen, and whose result has not been learnt."""

    state: State
    action: jax.Array  # -1 if there is none
    predicted: State

    @staticmethod
    def none(memory: Memory) -> "Pending":
        """No move."""
        return Pending(memory.start, jnp.int32(-1), memory.start)


def save_memory(path: str | os.PathLike[str], agent: Agent, memory: Memory) -> None:
    """Writes what an agent has learnt. A crash leaves the old file or the new one, whole."""
    save(Path(path), agent, memory, Pending.none(memory))


def load_memory(path: str | os.PathLike[str], agent: Agent, like: Memory) -> Memory:
    """Reads a saved memory, with the start, goal and params that it was saved with.

    Args:
        path: A file written by `save_memory` or `execute`.
        agent: An agent with the same parts and settings. Its functions cannot be compared.
        like: Any memory of that agent, for the shapes: `agent.init(...)` will do.

    Raises:
        ValueError: With the difference, if the file is for another agent or other shapes.
    """
    return load(Path(path), agent, like)[0]


def save(path: Path, agent: Agent, memory: Memory, pending: Pending) -> None:
    """Writes a memory with the move that is under way."""
    checks.check_instance("agent", agent, Agent)
    checks.check_instance("memory", memory, Memory)
    leaves = _named({"memory": memory, "pending": pending})
    arrays = {name: np.asarray(_raw(leaf), order="C") for name, leaf in leaves.items()}
    about = {"kind": _KIND, "format": FORMAT, "agent": json.dumps(_settings(agent._policy))}
    write_atomically(path, safetensors.numpy.save(arrays, about))


def load(path: Path, agent: Agent, like: Memory) -> tuple[Memory, Pending]:
    """Reads what `save` wrote."""
    checks.check_instance("agent", agent, Agent)
    checks.check_instance("like", like, Memory)
    template = {"memory": like, "pending": Pending.none(like)}
    wanted = _named(template)
    try:
        with safetensors.safe_open(path, "numpy") as file:
            about = file.metadata() or {}
            if about.get("kind") != _KIND:
                raise ValueError(f"{path} is not a saved memory")
            if (version := about.get("format")) != FORMAT:
                raise ValueError(f"{path} has format {version}; this release reads {FORMAT}")
            _compare(path, "agent", json.loads(about["agent"]), _settings(agent._policy))
            stored = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or not a saved memory: {error}") from error
    _compare(path, "shape", _forms(stored), _forms(wanted))
    leaves = [_restored(stored[name], leaf) for name, leaf in wanted.items()]
    loaded = jax.tree.unflatten(jax.tree.structure(template), leaves)
    return loaded["memory"], loaded["pending"]


def _named(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _raw(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _restored(stored: np.ndarray, like: Any) -> jax.Array:
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(like))
    return jax.device_put(stored)


def _forms(leaves: dict[str, Any]) -> dict[str, str]:
    return {name: f"{_raw(leaf).dtype}{list(_raw(leaf).shape)}" for name, leaf in leaves.items()}


def _settings(part: Any, name: str = "policy") -> dict[str, Any]:
    """The kind of every part and the value of every number in it, by dotted name."""
    if isinstance(part, CheckedModel):
        return {f"{name}.num_actions": part.num_actions, f"{name}.num_states": part.num_states}
    if dataclasses.is_dataclass(part):
        settings = {name: type(part).__name__}
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            # Some fields are newer than the format, so files without them mean their defaults.
            if not (field.metadata.get("saved_if_changed") and value == field.default):
                settings |= _settings(value, f"{name}.{field.name}")
        return settings
    return {} if callable(part) else {name: np.asarray(part).tolist()}


def _compare(path: Path, what: str, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    for name in wanted | stored:
        there, here = stored.get(name, "absent"), wanted.get(name, "absent")
        if there != here:
            raise ValueError(
                f"{path} was saved for another {what}: {name} is {there} there and {here} here"
            )
