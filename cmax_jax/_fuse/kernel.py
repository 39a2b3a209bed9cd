"""Runs a function of small arrays as one CPU kernel.

XLA's CPU runtime launches each operation separately, for about a microsecond. One MJX push is
thousands of operations on a few numbers each, so launching is nearly all of its time. XLA can emit
a whole call as one kernel instead, provided that nothing in it needs the runtime.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from cmax_jax._fuse.small_ops import STAND_INS

P = ParamSpec("P")
T = TypeVar("T")

_MAX_ELEMENTS = 4096
"""On larger arrays, launching no longer dominates and XLA's libraries do better."""
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_PLAIN = frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    ceil clamp concatenate cond convert_element_type copy cos cumsum div dynamic_slice
    dynamic_update_slice empty eq exp expm1 floor gather ge gt integer_pow iota is_finite le log
    log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)


def fuse(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a simulator of small arrays, such as a scan over `mjx.step`, fast on a CPU.

    The result computes the same thing up to rounding, one state at a time even under `vmap`, so
    its bits do not depend on the batch. It is not meant to be differentiated. If JAX's default
    backend is not the CPU, or the function has large arrays or unusual operations, it is only
    jitted.
    """

    @jax.jit
    @functools.wraps(function)
    def fused(*positional: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((positional, keywords))

        def flat(*leaves: jax.Array) -> Any:
            positional, keywords = jax.tree.unflatten(structure, leaves)
            return function(*positional, **keywords)

        traced, result = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        fusible = jax.default_backend() == "cpu" and all(map(_fits, _equations(traced)))
        outputs = (_as_kernel if fusible else core.jaxpr_as_fun)(traced)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return fused


def _as_kernel(traced: Any) -> Callable[..., list[jax.Array]]:
    # Constants stay inside, where XLA folds them. Traced ones may be batched, so are arguments.
    outer = [const for const in traced.consts if isinstance(const, jax.core.Tracer)]

    @jax.jit
    def body(passed: list[jax.Array], operands: tuple[jax.Array, ...]) -> list[jax.Array]:
        given = iter(passed)
        consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
        return _evaluate(core.ClosedJaxpr(traced.jaxpr, consts), *operands)

    @sequential_vmap
    def call(passed: list[jax.Array], operands: tuple[jax.Array, ...]) -> list[jax.Array]:
        outputs = body(passed, operands)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return lambda *operands: call(outer, operands)


def _equations(traced: Any) -> Iterator[Any]:
    for equation in traced.eqns:
        yield equation
        yield from _within(equation)


def _within(equation: Any) -> Iterator[Any]:
    for inner in jax.tree.leaves(list(equation.params.values())):
        if hasattr(inner, "eqns"):
            yield from _equations(inner)


def _bind(equation: Any, inputs: list[Any]) -> Any:
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "call_hi_primitive":  # newer JAX keeps jnp.nonzero whole until it is lowered
        return type(equation.params["_prim"]).__name__ == "Nonzero"
    small = all(v.aval.size <= _MAX_ELEMENTS for v in equation.outvars if hasattr(v.aval, "size"))
    return small and (name in _PLAIN or name in STAND_INS or name in _CALLS)


def _evaluate(traced: Any, *operands: jax.Array) -> list[jax.Array]:
    """Evaluates a closed jaxpr with the stand-ins in place of their primitives."""
    jaxpr = traced.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *operands), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, [read(v) for v in equation.invars]
        if primitive.name in STAND_INS:
            outputs = STAND_INS[primitive.name](*map(jnp.asarray, inputs), **equation.params)
        elif not any(e.primitive.name in STAND_INS for e in _within(equation)):
            outputs = _bind(equation, inputs)
        elif primitive.name in _CALLS:
            outputs = _evaluate(equation.params[_CALLS[primitive.name]], *inputs)
        else:
            outputs = primitive.bind(
                *inputs, **{k: _rewrite(v) for k, v in equation.params.items()}
            )
        outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _rewrite(parameter: Any) -> Any:
    """The body of a loop or the branches of a `cond` with stand-ins; anything else as it is."""
    if isinstance(parameter, core.ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(_evaluate, parameter))(*parameter.in_avals)
    if isinstance(parameter, tuple) and parameter and isinstance(parameter[0], core.ClosedJaxpr):
        return tuple(map(_rewrite, parameter))
    return parameter
