"""An agent's memory on disk: a safetensors file with a format version. Nothing in it is code."""

import functools
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.names import added_later, named
from cmax_jax._files import write_atomically
from cmax_jax._robot import differences, journal
from cmax_jax._robot.differences import raw
from cmax_jax._robot.settings import settings_of
from cmax_jax._robot.tick import Pending

FORMAT = "3"
_KIND = "cmax-jax memory"


class Saved(NamedTuple):
    """What a file holds."""

    memory: Memory
    pending: Pending
    lacking: set[str]  # the arrays that were added since it was written, and so are zeros
    is_old: bool  # whether it was written before memories had fingerprints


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
        ValueError: With the difference, if the file is for another agent, robot or shapes.
    """
    return load(Path(path), agent, like).memory


def save(path: Path, agent: Agent, memory: Memory, pending: Pending, **more: str) -> None:
    """Writes a memory with the move that is under way."""
    checks.check_instance("agent", agent, Agent)
    checks.check_instance("memory", memory, Memory)
    leaves = named({"memory": memory, "pending": pending})
    arrays = {name: np.asarray(raw(leaf), order="C") for name, leaf in leaves.items()}
    about = {"kind": _KIND, "format": FORMAT, "agent": json.dumps(settings_of(agent))}
    about["fingerprint"] = json.dumps(core_of(agent).fingerprint)
    write_atomically(path, safetensors.numpy.save(arrays, about | more))


def load(path: Path, agent: Agent, like: Memory, key: str | None = None) -> Saved:
    """Reads what `save` wrote, and the journal of a run that was killed. `key` is its tick's."""
    checks.check_instance("agent", agent, Agent)
    checks.check_instance("like", like, Memory)
    about, author = _about(path, agent)
    stored = safetensors.numpy.load_file(path)
    form = like if author is agent else _blank(author, like)
    if about["format"] != FORMAT:
        from cmax_jax._compat import memories

        blank = {k: raw(v) for k, v in named(_blank(author, like), "memory").items()}
        stored = memories.arrays(stored, json.loads(about["agent"]), about["format"], blank)
    lacking = added_later(form, "memory") - stored.keys()
    for name, leaf in named(form, "memory").items():
        if name in lacking:
            stored[name] = np.zeros(raw(leaf).shape, raw(leaf).dtype)
    memory, pending = _assembled(path, stored, form, author)
    if (is_old := "fingerprint" not in about) and author.model.proposals:
        from cmax_jax._compat import checkpoints

        memory = checkpoints.with_failed_targets(core_of(author).model, memory)
    memory, pending = journal.replayed(path, about, author, memory, pending, key, lacking)
    if author is not agent:
        from cmax_jax._compat import takeover

        memory = takeover.taken_over(memory, _blank(agent, like))
    return Saved(memory, pending, lacking, is_old)


def fits(path: Path, agent: Agent) -> bool:
    """Whether a file was saved by this agent, or by one that it takes over from."""
    try:
        return bool(_about(path, agent))
    except (KeyError, ValueError):
        return False


def _about(path: Path, agent: Agent) -> tuple[dict[str, str], Agent]:
    """The file's metadata, and the agent, or the predecessor of it, that wrote it."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            about = file.metadata() or {}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or not a saved memory: {error}") from error
    if about.get("kind") != _KIND:
        raise ValueError(f"{path} is not a saved memory")
    if (version := about.get("format")) not in ("1", "2", FORMAT):
        raise ValueError(f"{path} has format {version}; this release reads 1 to {FORMAT}")
    there, here = json.loads(about.get("fingerprint", "{}")), core_of(agent).fingerprint
    if there and here and (changes := differences.of_fingerprints(there, here)):
        raise ValueError(
            f"{path} was saved for another robot or model: {changes}. Undo that change, or begin "
            "a new memory in another file or --out folder"
        )
    settings = json.loads(about["agent"])
    if version != FORMAT:
        from cmax_jax._compat import memories

        settings = memories.settings(settings)
    if settings != settings_of(agent):
        for build in core_of(agent).predecessors:
            if settings == settings_of(earlier := build()):
                return about, earlier
    _compare(path, "agent", settings, settings_of(agent))
    return about, agent


def _assembled(
    path: Path, stored: dict[str, Any], like: Memory, author: Agent
) -> tuple[Memory, Pending]:
    template = {"memory": like, "pending": Pending.none(like)}
    wanted = named(template)
    there, here = _forms(stored), _forms(wanted)
    _compare(path, "shape", there, here | {name: there[name] for name in here.keys() & there})
    leaves = [_restored(stored[name], leaf) for name, leaf in wanted.items()]
    loaded = jax.tree.unflatten(jax.tree.structure(template), leaves)
    if core_of(author).predecessors:  # a table that was taken over keeps its size if it has to
        tables = tuple(k.removesuffix("lookup/keys") for k in wanted if k.endswith("lookup/keys"))
        here |= {name: form for name, form in there.items() if name.startswith(tables)}
    misfits = {name for name in here if there[name] != here[name]}
    if misfits and all(name.startswith("memory/learnt/") for name in misfits):
        from cmax_jax._compat import takeover

        blank = functools.partial(_blank, author, like)
        loaded["memory"] = takeover.refitted(author, loaded["memory"], blank, misfits)
        there |= _forms(named(loaded["memory"], "memory"))
    _compare(path, "shape", there, here)
    return loaded["memory"], loaded["pending"]


def _blank(agent: Agent, like: Memory) -> Memory:
    """A fresh memory of this agent, for a task with the shapes of another memory's."""
    task = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (like.start, like.goal, like.params))
    init: Any = functools.partial(agent.init, jax.random.key(0))
    for _ in like.steps.shape:
        init = jax.vmap(init)
    return init(*task)


def _restored(stored: np.ndarray, like: Any) -> jax.Array:
    if trees.is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(like))
    return jax.device_put(stored)


def _forms(leaves: dict[str, Any]) -> dict[str, str]:
    return {name: f"{raw(leaf).dtype}{list(raw(leaf).shape)}" for name, leaf in leaves.items()}


def _compare(path: Path, what: str, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    for name in wanted | stored:
        there, here = stored.get(name, "absent"), wanted.get(name, "absent")
        if there != here:
            raise ValueError(
                f"{path} was saved for another {what}: {name} is {there} there and {here} here"
            )
