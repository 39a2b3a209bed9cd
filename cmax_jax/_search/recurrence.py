"""Whether a model's states come again. If none does, nothing that an agent learns is ever used."""

from collections.abc import Iterator

import jax
import numpy as np

from cmax_jax._arrays import trees
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._search.finding import Finding
from cmax_jax._search.model import CheckedModel

_LEAVE_OUT = (
    "States then never recur, so nothing learnt about one is used again. Leave it out of the "
    "state, and keep it in the world."
)
_USE_CONTINUOUS = (
    "Describe it as a cx.System and use cx.continuous, or use Hyperspheres with values that "
    "generalise."
)
_FEW_VALUES = 8
_MOST_NAMED = 4


def key_findings(start: State) -> Iterator[Finding]:
    """The leaves that are typed keys."""
    for path, leaf in jax.tree.leaves_with_path(start):
        if trees.is_key(leaf):
            yield Finding(f"state{jax.tree_util.keystr(path)} is a PRNG key", _LEAVE_OUT)


def findings(
    model: CheckedModel, goal: PyTree, states: State, available: np.ndarray, exact: bool
) -> list[Finding]:
    """`states[walks, time, 1 + A]` are each walk's states and their successors."""
    found = list(_restless_numbers(model, goal, states, available))
    if found:
        return found
    if not _recur(states, available):
        advice = "Exact tables and the cache can never be hit. " + _USE_CONTINUOUS
        return [Finding(f"states never recur in {available.sum()} sampled moves", advice)]
    floats = [leaf[np.isfinite(leaf)] for leaf in jax.tree.leaves(states) if leaf.dtype.kind == "f"]
    if exact and model.num_states is None and any((each % 1).any() for each in floats):
        advice = (
            "cx.cmax takes the least error for a wrong move, and a real robot is never in the same "
            "state twice, so it learns nothing. " + _USE_CONTINUOUS
        )
        return [Finding("the states are continuous", advice)]
    return []


def _restless_numbers(
    model: CheckedModel, goal: PyTree, states: State, available: np.ndarray
) -> Iterator[Finding]:
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path(states)):
        name, numbers = f"state{jax.tree_util.keystr(path)}", leaf.reshape(*leaf.shape[:3], -1)
        changing = np.flatnonzero((numbers != numbers[0, 0, 0]).mean(axis=(0, 1, 2)) > 0.5)
        kinds = {int(i): _kind(numbers[..., i], available) for i in changing}
        suspects = [i for i, kind in kinds.items() if kind][:_MOST_NAMED]
        guilty = [i for i in suspects if not _goal_depends_on(model, goal, states, position, i)]
        if len(guilty) == numbers.shape[-1]:
            yield Finding(f"{name} behaves like {kinds[guilty[0]]}", _LEAVE_OUT)
            continue
        for i in guilty:
            element = [int(side) for side in np.unravel_index(i, leaf.shape[3:])]
            yield Finding(f"{name}{element} behaves like {kinds[i]}", _LEAVE_OUT)


def _kind(number: np.ndarray, available: np.ndarray) -> str | None:
    """What one number `[walks, time, 1 + A]` looks like, if it never comes back."""
    values = number.astype(float)
    with np.errstate(invalid="ignore"):
        changes = np.where(available, values[..., 1:] - values[..., :1], np.nan)
    moved = changes[available]
    if len(np.unique(values)) < _FEW_VALUES or not len(moved) or not np.isfinite(moved).all():
        return None
    if number.dtype == np.uint32 and np.median(np.abs(moved)) > 2**24 and moved.all():
        return "a PRNG key"
    if (moved > 0).any() == (moved < 0).any():
        return None
    ticks = np.abs(moved[moved != 0])
    steady = number.dtype.kind != "f" or np.allclose(ticks, ticks[0], rtol=1e-2)
    same_for_all_actions = (np.fmin.reduce(changes, -1) == np.fmax.reduce(changes, -1))[
        available.any(axis=-1)
    ].all()
    return "a counter" if steady and (same_for_all_actions or np.mean(moved != 0) > 0.7) else None


def _goal_depends_on(
    model: CheckedModel, goal: PyTree, states: State, position: int, element: int
) -> bool:
    """Progress along a one-way road never comes back either, but it is what the task is about."""
    leaves, structure = jax.tree.flatten(states)
    leaves = [leaf.reshape(-1, *leaf.shape[3:]) for leaf in leaves]
    frozen = leaves[position].reshape(len(leaves[position]), -1).copy()
    frozen[:, element] = frozen[0, element]
    others = [*leaves[:position], frozen.reshape(leaves[position].shape), *leaves[position + 1 :]]
    for function in (model.heuristic, model.is_goal):
        real, without = (
            jax.vmap(function, (None, 0))(goal, jax.tree.unflatten(structure, x))
            for x in (leaves, others)
        )
        if not np.array_equal(real, without, equal_nan=True):
            return True
    return False


def _recur(states: State, available: np.ndarray) -> bool:
    """Whether a walk could come back or end, or two different states lead to one."""
    bits = np.asarray(jax.vmap(jax.vmap(jax.vmap(trees.fingerprint)))(states))
    ids = np.unique(bits.reshape(-1, bits.shape[-1]), axis=0, return_inverse=True)[1]
    ids = ids.reshape(bits.shape[:3])
    if not available.any(axis=-1).all() or available.sum() < 64:
        return True
    parents = np.broadcast_to(ids[..., :1], available.shape)[available]
    edges = np.unique(np.stack([parents, ids[..., 1:][available]]), axis=1)
    reached = np.append(edges[1], ids[0, 0, 0])
    return len(np.unique(reached)) < len(reached)
