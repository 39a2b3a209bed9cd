"""Mistakes in a start, a goal or params that show as soon as the model is traced with them."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from cmax_jax._arrays.programs import Program
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._search.model import CheckedModel


def check_task(
    model: CheckedModel, start: State, goal: PyTree, params: PyTree, name: str = "start"
) -> None:
    """Raises the first mistake, before anything runs."""
    check_functions(model, start, goal, params, name)
    if model.source.cost is not None and model.no_control is None:
        _check_costs(_constant(functools.partial(model.each_action, model.cost), params, start))


def check_functions(
    model: CheckedModel, start: State, goal: PyTree, params: PyTree, name: str = "start"
) -> None:
    """Traces every function."""
    if not jax.tree.leaves(start):
        raise ValueError(f"{name} must hold at least one array, got {start!r}")
    action = jnp.int32(0) if model.no_control is None else model.no_control
    for function in ("step", "cost"):
        with _blaming(function, {name: start, "params": params}):
            jax.eval_shape(getattr(model, function), params, start, action)
    for function in ("is_goal", "heuristic"):
        with _blaming(function, {name: start, "goal": goal}):
            jax.eval_shape(getattr(model, function), goal, start)
    with _blaming("index", {name: start}):
        jax.eval_shape(model.index, start)
    if goal is None and _is_false_for_want_of_a_goal(model, start):
        raise TypeError("goal is None, but is_goal compares the state with it: pass a goal")


@contextlib.contextmanager
def _blaming(function: str, arguments: dict[str, PyTree]) -> Iterator[None]:
    """Names the likely argument, since an error from deep inside a user's function does not."""
    try:
        yield
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"{function} failed: {str(error).partition(chr(10))[0]}"
        for name, value in arguments.items():
            if value is None and _is_about_none(error):
                raise TypeError(f"{name} is None, but the model needs it. {cause}") from error
            if type(value) in (list, tuple) and all(getattr(x, "shape", 0) == () for x in value):
                raise TypeError(
                    f"{name} is a {type(value).__name__}, which JAX takes as separate scalars: "
                    f"pass jnp.array({name}) if it is a vector. {cause}"
                ) from error
        forms = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", arguments)
        error.add_note(f"{function} was given {forms!r:.400}")
        raise


def _is_about_none(error: Exception) -> bool:
    # `state == None` is a plain False, which then lacks `.all()`.
    return "None" in str(error) or "'bool' object" in str(error)


def _is_false_for_want_of_a_goal(model: CheckedModel, start: State) -> bool:
    if _constant(model.is_goal, None, start) is None:
        return False
    with contextlib.suppress(Exception):  # a state need not be a valid goal
        return _constant(model.is_goal, start, start) is None
    return False


def _constant(function: Callable[..., jax.Array], *arguments: PyTree) -> np.ndarray | None:
    """The function's result, if it is the same whatever its arguments."""
    program = Program.of(function, *arguments)
    jaxpr, used = dce_jaxpr(program.jaxpr.jaxpr, [True])
    if any(used) or jaxpr.effects:
        return None
    with jax.ensure_compile_time_eval():
        (result,) = jax.core.eval_jaxpr(jaxpr, program.jaxpr.consts)
    return None if isinstance(result, jax.core.Tracer) else np.asarray(result)


def _check_costs(costs: np.ndarray | None) -> None:
    if costs is not None and len(free := np.flatnonzero(costs <= 0)):
        message = f"cost must be positive, but is {costs[free[0]]:g} for action {free[0]}"
        if len(free) == np.isfinite(costs).sum():
            raise ValueError(message)
        warnings.warn(f"{message}: a free move lets the robot circle for ever", stacklevel=2)
