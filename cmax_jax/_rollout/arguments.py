"""Checks of what a rollout is given. Each error names the argument."""

import jax

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.core import Core
from cmax_jax._agents.memory_checks import check_owner
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import PyTree, WorldStep
from cmax_jax._rollout.loop import Loop
from cmax_jax._rollout.records import Trial


def checked_loop(
    agent: Agent, world_step: WorldStep, max_steps: int, repeats: int, keep_memory: bool = False
) -> Loop:
    """The loop, once its arguments make sense."""
    core = core_of(agent)
    checks.check_function("world_step", world_step)
    checks.check_count("max_steps", max_steps, least=0)
    checks.check_count("repeats", repeats, most=checks.MAX_COUNT // max(max_steps, 1))
    return Loop(core, world_step, int(max_steps), int(repeats), bool(keep_memory))


def checked_trial(name: str, trial: Trial) -> Trial:
    """A trial of arrays."""
    checks.check_instance(name, trial, Trial)
    return Trial(*(trees.as_arrays(f"{name}.{k}", v) for k, v in trial._asdict().items()))


def check_single(trial: Trial) -> None:
    """Refuses a batch."""
    key = trial.key
    if isinstance(key, jax.Array) and key.ndim > (0 if trees.is_key(key) else 1):
        raise ValueError(
            f"trial is a batch, since trial.key has shape {key.shape}: use rollout_batch"
        )


def check_batch(trials: Trial, memory: Memory | None) -> None:
    """Requires one leading axis of all the arrays."""
    (_, first), *others = jax.tree.leaves_with_path(trials)
    if first.ndim == 0 or len(first) == 0:
        raise ValueError(f"trials.key needs a leading axis of trials, got shape {first.shape}")
    named = [("trials", *pair) for pair in others]
    named += [("memory", *pair) for pair in jax.tree.leaves_with_path(memory)]
    for name, path, leaf in named:
        if leaf.shape[:1] != first.shape[:1]:
            label = name + jax.tree_util.keystr(path)
            hint = ": pass what all share as params=" if label.startswith(f"{name}.params") else ""
            raise ValueError(
                f"{label} has shape {leaf.shape}, "
                f"but trials.key has a leading axis of {len(first)}{hint}"
            )


def has_form_of(tree: PyTree, other: PyTree) -> bool:
    """Whether the shapes of two trees agree."""
    return [x.shape for x in jax.tree.leaves(tree)] == [x.shape for x in jax.tree.leaves(other)]


def continuing(core: Core, trial: Trial, memory: Memory) -> Trial:
    """A trial in the memory's types, with its goal and params where the trial has none."""
    check_owner(core, memory)
    given = {}
    for name in ("start", "goal", "params"):
        old, new = getattr(memory, name), getattr(trial, name)
        given[name] = old if new is None else trees.conform(name, new, old, "the memory's")
    return trial._replace(**given)
