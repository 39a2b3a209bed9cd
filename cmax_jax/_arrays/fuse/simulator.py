"""A simulator as one kernel. One MJX push is thousands of operations on a few numbers each."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.extend import core

from cmax_jax._arrays.fuse import kernel
from cmax_jax._arrays.fuse.rewrite import equations, evaluate, lift_tracers
from cmax_jax._arrays.fuse.small_ops import STAND_INS

P = ParamSpec("P")
T = TypeVar("T")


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
        outer, close = lift_tracers(traced)

        def body(true: jax.Array, inputs: list[jax.Array]) -> list[jax.Array]:
            outputs = evaluate(STAND_INS, close(inputs[: len(outer)]), *inputs[len(outer) :])
            return [jnp.where(true, output, jnp.zeros_like(output)) for output in outputs]

        if kernel.can_be_kernel([*outer, *leaves]) and all(map(_fits, equations(traced))):
            outputs = sequential_vmap(functools.partial(kernel.call, body))([*outer, *leaves])
        else:
            outputs = core.jaxpr_as_fun(traced)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return fused


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "call_hi_primitive":  # newer JAX keeps jnp.nonzero whole until it is lowered
        return type(equation.params["_prim"]).__name__ == "Nonzero"
    sizes = (v.aval.size for v in equation.outvars if hasattr(v.aval, "size"))
    small = all(size <= kernel.MAX_ELEMENTS for size in sizes)
    return small and (name in kernel.SELF_CONTAINED or name in STAND_INS)
