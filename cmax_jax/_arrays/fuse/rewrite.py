"""Walking a traced function, and evaluating it with some primitives replaced."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

StandIns = Mapping[str, Callable[..., Any]]
"""A primitive's name, to a function of its operands and parameters."""

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def equations(traced: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of every jaxpr inside it that is not a kernel already."""
    for equation in traced.eqns:
        yield equation
        yield from _within(equation)


def is_kernel(equation: Any) -> bool:
    """Whether `kernel.call` made it."""
    return equation.params.get("name") == "finished_kernel"


def _within(equation: Any) -> Iterator[Any]:
    if is_kernel(equation):
        return
    for inner in jax.tree.leaves(list(equation.params.values())):
        if hasattr(inner, "eqns"):
            yield from equations(inner)


def lift_tracers(traced: Any) -> tuple[list[jax.Array], Callable[[list[jax.Array]], Any]]:
    """The tracers that a closed jaxpr captured, and a function that puts others in their places.

    Those may be batched, so have to become arguments. True constants stay, for XLA to fold.
    """

    def close(tracers: list[jax.Array]) -> Any:
        given = iter(tracers)
        consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
        return core.ClosedJaxpr(traced.jaxpr, consts)

    return [const for const in traced.consts if isinstance(const, jax.core.Tracer)], close


def evaluate(stand_ins: StandIns, traced: Any, *operands: jax.Array) -> list[jax.Array]:
    """Evaluates a closed jaxpr with the stand-ins in place of their primitives."""
    jaxpr = traced.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *operands), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, [read(v) for v in equation.invars]
        if primitive.name in stand_ins:
            outputs = stand_ins[primitive.name](*map(jnp.asarray, inputs), **equation.params)
        elif not any(e.primitive.name in stand_ins for e in _within(equation)):
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        elif primitive.name in CALLS:
            outputs = evaluate(stand_ins, equation.params[CALLS[primitive.name]], *inputs)
        else:
            params = {k: _rewrite(stand_ins, v) for k, v in equation.params.items()}
            outputs = primitive.bind(*inputs, **params)
        outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _rewrite(stand_ins: StandIns, parameter: Any) -> Any:
    """The body of a loop or the branches of a `cond` with stand-ins; anything else as it is."""
    if isinstance(parameter, core.ClosedJaxpr):
        rewritten = functools.partial(evaluate, stand_ins, parameter)
        return jax.make_jaxpr(rewritten)(*parameter.in_avals)
    if isinstance(parameter, tuple) and parameter and isinstance(parameter[0], core.ClosedJaxpr):
        return tuple(_rewrite(stand_ins, branch) for branch in parameter)
    return parameter
