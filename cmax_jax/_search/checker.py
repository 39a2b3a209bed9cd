"""Looks for mistakes in a user's model, on states sampled by random walks."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._search import recurrence
from cmax_jax._search.finding import Finding
from cmax_jax._search.model import CheckedModel, Model
from cmax_jax._search.system import CheckedSystem, System
from cmax_jax._search.task_checks import check_functions

_WALK = 32
_TOLERANCE = 1e-4


def check_model(
    model: Model | System,
    start: State,
    goal: PyTree,
    params: PyTree = None,
    *,
    samples: int = 1024,
    exact: bool = True,
) -> list[Finding]:
    """The mistakes that show on about `samples` states reachable from `start`. Not traceable.

    An empty list proves nothing about the states that were not sampled. Pass `exact=False` if the
    agent excuses small errors, as with `Hyperspheres`. Continuous states are then no mistake.
    """
    checks.check_count("samples", samples, most=2**20)
    is_system = isinstance(model, System)
    checked = CheckedSystem(model) if isinstance(model, System) else CheckedModel(model)
    try:
        given = {"start": start, "goal": goal, "params": params}
        start, goal, params = (trees.as_arrays(name, value) for name, value in given.items())
        check_functions(checked, start, goal, params)
    except (TypeError, ValueError) as error:
        advice = (
            "Write each function in jax.numpy for one state, with jnp.where in place of if. step "
            "returns the shapes and dtypes of start, and the others return scalars."
        )
        return [Finding(str(error).partition("\n")[0].rstrip("."), advice)]

    if keys_in_state := list(recurrence.key_findings(start)):
        return keys_in_state

    def visit(state: State, key: jax.Array) -> tuple[State, dict[str, PyTree]]:
        successors = checked.each_action(checked.step, params, state)
        costs = checked.each_action(checked.cost, params, state)
        both = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), state, successors)
        seen = {
            "states": both,
            "costs": costs,
            "finite": jax.vmap(trees.is_finite)(both),
            "values": jax.vmap(checked.heuristic, (None, 0))(goal, both),
            "goals": jax.vmap(checked.is_goal, (None, 0))(goal, both),
            "indices": jax.vmap(checked.index)(both),
            "bits": jax.vmap(trees.fingerprint)(both),
        }
        usable = (costs < jnp.inf) & seen["finite"][1:]
        action = jnp.where(usable, jax.random.uniform(key, costs.shape), -1).argmax()
        return trees.select(usable.any(), trees.take(successors, action), state), seen

    keys = jax.random.split(jax.random.key(0), (-(-samples // _WALK), _WALK))
    seen = jax.jit(jax.vmap(lambda keys: jax.lax.scan(visit, start, keys)[1]))(keys)
    available = (seen["costs"] < jnp.inf) & seen["finite"][..., 1:]
    mistakes = [*_findings(checked, jax.device_get(trees.merge_leading(seen)))]
    if is_system:
        return mistakes
    states, usable = jax.device_get((seen["states"], available))
    return mistakes + recurrence.findings(checked, goal, states, usable, exact)


def _findings(model: CheckedModel, seen: dict[str, PyTree]) -> Iterator[Finding]:
    """Arrays are `[n, 1 + A]`: a sampled state and its successors. Costs are `[n, A]`."""
    costs, values, goals, indices = (seen[k] for k in ("costs", "values", "goals", "indices"))
    available = (costs != np.inf) & ~goals[:, :1]
    real = np.pad(available, ((0, 0), (1, 0)), constant_values=True) & seen["finite"]
    with np.errstate(invalid="ignore"):
        onwards = costs + np.where(goals, 0, values)[:, 1:]
        overestimates = values[:, :1] > onwards + _TOLERANCE * (1 + np.abs(onwards))
    overestimates &= model.no_control is None  # a system's heuristic may have any unit
    of_moves = [
        (np.isnan(costs), "cost is NaN", "Return inf for an action that is not available."),
        (costs <= 0, "cost is not positive", "A free move lets the robot circle for ever."),
        (
            ~seen["finite"][:, 1:],
            "step returns NaN or infinity",
            "Guard divisions and roots, shorten the time step, or make the action cost inf.",
        ),
        (
            overestimates & real[:, 1:] & (costs > 0),
            "heuristic is inconsistent: it falls by more than the cost",
            "Scale it down, or accept losing the step bounds and optimal paths.",
        ),
    ]
    of_states = [
        (np.isnan(values), "heuristic is NaN", "Guard divisions and roots; inf marks a dead end."),
        (values < 0, "heuristic is negative", "Clip it at zero."),
    ]
    if model.num_states is not None:
        _, first, same = np.unique(indices[real], return_index=True, return_inverse=True)
        shared = np.zeros_like(real)
        shared[real] = (seen["bits"][real] != seen["bits"][real][first[same]]).any(axis=1)
        outside = (indices < 0) | (indices >= model.num_states)
        of_states += [
            (outside, "index is outside num_states", "Keep states in range, or raise num_states."),
            (shared, "index is shared with another state", "Give each its own, or leave it out."),
        ]

    def state_at(row: int, column: int) -> str:
        return str(jax.tree.map(lambda leaf: leaf[row, column].tolist(), seen["states"]))

    for bad, problem, advice in of_moves:
        for row, action in np.argwhere(bad & available)[:1]:
            yield Finding(f"{problem} for action {action} in state {state_at(row, 0)}", advice)
    for bad, problem, advice in of_states:
        for row, column in np.argwhere(bad & real)[:1]:
            yield Finding(f"{problem} in state {state_at(row, column)}", advice)
