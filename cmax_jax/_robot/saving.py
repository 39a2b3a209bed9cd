"""An agent's memory on disk: a safetensors file with a format version. Nothing in it is code."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import PyTree
from cmax_jax._files import write_atomically
from cmax_jax._robot import journal, migration
from cmax_jax._robot.settings import settings_of
from cmax_jax._robot.tick import Pending

FORMAT = "2"
_KIND = "cmax-jax memory"


def save_memory(path: str | os.PathLike[str], agent: Agent, memory: Memory) -> None:
    """Writes what an agent has learnt. A crash leaves the old file or the new one, whole."""
    save(Path(path), agent, memory, Pending.none(memory))


def load_memory(path: str | os.PathLike[str], agent: Agent, like: Memory) -> Memory:
    """Reads a saved memory, with the start, goal and params that it was saved with.

    Args:
        path: A file written by `save_memory` or `execute`.
        agent: An agent with the same parts and settings, or a later version of its preset from
            `Domain.recipe`. Its functions cannot be compared.
        like: Any memory of that agent, for the shapes: `agent.init(...)` will do.

    Raises:
        ValueError: With the difference, if the file is for another agent or other shapes.
    """
    return load(Path(path), agent, like)[0]


def save(path: Path, agent: Agent, memory: Memory, pending: Pending, **more: str) -> None:
    """Writes a memory with the move that is under way."""
    checks.check_instance("agent", agent, Agent)
    checks.check_instance("memory", memory, Memory)
    leaves = _named({"memory": memory, "pending": pending})
    arrays = {name: np.asarray(_raw(leaf), order="C") for name, leaf in leaves.items()}
    about = {"kind": _KIND, "format": FORMAT, "agent": json.dumps(settings_of(agent))}
    write_atomically(path, safetensors.numpy.save(arrays, about | more))


def load(path: Path, agent: Agent, like: Memory, key: str | None = None) -> tuple[Memory, Pending]:
    """Reads what `save` wrote, and the journal of a run that was killed. `key` is its tick's."""
    checks.check_instance("agent", agent, Agent)
    checks.check_instance("like", like, Memory)
    try:
        with safetensors.safe_open(path, "numpy") as file:
            about = file.metadata() or {}
            if about.get("kind") != _KIND:
                raise ValueError(f"{path} is not a saved memory")
            if (version := about.get("format")) not in ("1", FORMAT):
                raise ValueError(f"{path} has format {version}; this release reads 1 to {FORMAT}")
            author = _author(path, json.loads(about["agent"]), agent)
            stored = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or not a saved memory: {error}") from error
    form = like if author is agent else migration.blank_memory(author, like)
    if version == "1":
        blank = _named({"memory": migration.blank_memory(author, like)})
        stored = migration.from_format_1(stored, jax.tree.map(_raw, blank))
    memory, pending = _assembled(path, stored, form, author)
    memory, pending = journal.replayed(path, about, author, memory, pending, key)
    if author is not agent:
        memory = migration.taken_over(memory, migration.blank_memory(agent, like))
    return memory, pending


def fits(path: Path, agent: Agent) -> bool:
    """Whether a file was saved by this agent, or by one that it takes over from."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            _author(path, json.loads((file.metadata() or {})["agent"]), agent)
    except (KeyError, ValueError, safetensors.SafetensorError):
        return False
    return True


def _author(path: Path, settings: dict[str, Any], agent: Agent) -> Agent:
    """The agent, or the predecessor of it, that has these settings."""
    if settings != settings_of(agent):
        for build in core_of(agent).predecessors:
            if settings == settings_of(earlier := build()):
                return earlier
    _compare(path, "agent", settings, settings_of(agent))
    return agent


def _assembled(
    path: Path, stored: dict[str, Any], like: Memory, author: Agent
) -> tuple[Memory, Pending]:
    template = {"memory": like, "pending": Pending.none(like)}
    wanted = _named(template)
    there, here = _forms(stored), _forms(wanted)
    # A table that was taken over keeps its size if it has to.
    tables = tuple(
        name.removesuffix("lookup/keys") for name in wanted if name.endswith("lookup/keys")
    )
    elastic = tables * bool(core_of(author).predecessors)
    elastic += tuple(f"memory/learnt/{part}/" for part in migration.refittable(author))
    here |= {name: form for name, form in there.items() if name.startswith(elastic)}
    _compare(path, "shape", there, here)
    leaves = [_restored(stored[name], leaf) for name, leaf in wanted.items()]
    loaded = jax.tree.unflatten(jax.tree.structure(template), leaves)
    memory = loaded["memory"]
    for part, refit in migration.refittable(author).items():
        if (forms := _forms_of_part(like, part)) != _forms_of_part(memory, part):
            memory = memory._replace(learnt=memory.learnt._replace(**{part: refit(memory)}))
            _compare(path, "shape", _forms_of_part(memory, part), forms)
    return memory, loaded["pending"]


def _forms_of_part(memory: Memory, part: str) -> dict[str, str]:
    return _forms(_named({part: getattr(memory.learnt, part)}))


def _named(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def _raw(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if trees.is_key(leaf) else leaf


def _restored(stored: np.ndarray, like: Any) -> jax.Array:
    if trees.is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(like))
    return jax.device_put(stored)


def _forms(leaves: dict[str, Any]) -> dict[str, str]:
    return {name: f"{_raw(leaf).dtype}{list(_raw(leaf).shape)}" for name, leaf in leaves.items()}


def _compare(path: Path, what: str, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    for name in wanted | stored:
        there, here = stored.get(name, "absent"), wanted.get(name, "absent")
        if there != here:
            raise ValueError(
                f"{path} was saved for another {what}: {name} is {there} there and {here} here"
            )
