"""Evaluating a traced function with stand-ins in place of some primitives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from cmax_jax._arrays.fuse.admission import Rules
from cmax_jax._arrays.programs import Arrays, equations, inner_jaxprs

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vmap_call")
_CONTROL = ("cond", "scan", "while")


def has_body(equation: Any) -> bool:
    """Whether it runs the jaxprs inside it as they stand. A kernel or a scatter does not."""
    return equation.primitive.name in _CALLS + _CONTROL


def evaluate(rules: Rules, traced: Any, *operands: jax.Array) -> Arrays:
    """Evaluates a closed jaxpr, all of whose equations the rules admit."""
    jaxpr = traced.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *operands), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            outputs = _apply(rules, equation, [read(v) for v in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(rules: Rules, equation: Any, inputs: Arrays) -> Arrays:
    primitive, bodies = equation.primitive, inner_jaxprs(equation) if has_body(equation) else []
    within = (inner for body in bodies for inner in equations(body, has_body))
    if stand_in := rules[primitive.name].stand_in:
        outputs = stand_in(*map(jnp.asarray, inputs), **equation.params)
    elif not any(rules[inner.primitive.name].stand_in for inner in within):
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    elif primitive.name in _CALLS:
        return evaluate(rules, *bodies, *inputs)
    else:
        params = {name: _rewrite(rules, value) for name, value in equation.params.items()}
        outputs = primitive.bind(*inputs, **params)
    return outputs if primitive.multiple_results else [outputs]


def _rewrite(rules: Rules, parameter: Any) -> Any:
    """The body of a loop or the branches of a `cond` with stand-ins; anything else as it is."""
    if isinstance(parameter, core.ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(evaluate, rules, parameter))(*parameter.in_avals)
    if isinstance(parameter, tuple) and parameter and isinstance(parameter[0], core.ClosedJaxpr):
        return tuple(_rewrite(rules, branch) for branch in parameter)
    return parameter
