"""A search, or a trial's whole loop, as one kernel, with its tables updated in place."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend import core

from cmax_jax._arrays.fuse import kernel
from cmax_jax._arrays.fuse.rewrite import StandIns, equations, evaluate, is_kernel, lift_tracers
from cmax_jax._arrays.fuse.table_ops import STAND_INS
from cmax_jax._arrays.lanes import while_any

T = TypeVar("T")
Arrays = list[jax.Array]

_RANDOM = frozenset(
    ["random_bits", "random_fold_in", "random_seed", "random_split", "random_unwrap", "random_wrap"]
)


def fused_while_any(busy: Callable[[T], jax.Array], body: Callable[[T], T], carry: T) -> T:
    """`while_any`, as one kernel where it can be.

    Several simulators are left apart: as one kernel they would compile for long, and on one core.
    """
    return in_one_kernel(lambda true: while_any(lambda now: true & busy(now), body, carry), 1)


def in_one_kernel(function: Callable[[jax.Array], T], most_kernels: float = math.inf) -> T:
    """`function(true)`, as one kernel on a CPU if its operations allow. It must use `true`.

    `most_kernels` limits how many kernels it may hold already.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(jnp.bool_(True))
    inputs, close = lift_tracers(traced)

    def replay(stand_ins: StandIns, true: jax.Array, inputs: Arrays) -> Arrays:
        return evaluate(stand_ins, close(inputs), true)

    # The stand-ins are only right for the final shapes, so a `vmap` starts again from the original.
    @custom_vmap
    def run(inputs: Arrays) -> Arrays:
        return kernel.call(functools.partial(replay, STAND_INS), inputs)

    @run.def_vmap
    def run_batched(size: int, batched: list[Any], inputs: Arrays) -> tuple[Arrays, list[bool]]:
        plain, axes = functools.partial(replay, {}), (None, _axes(batched[0]))
        varying = _varying(plain, axes, inputs)
        return in_one_kernel(
            lambda true: jax.vmap(plain, axes, _axes(varying))(true, inputs)
        ), varying

    fits = inputs and kernel.can_be_kernel(inputs) and all(map(_fits, equations(traced)))
    if fits and sum(map(is_kernel, equations(traced))) <= most_kernels:
        outputs = run(inputs)
    else:
        outputs = core.jaxpr_as_fun(traced)(jnp.bool_(True))
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _axes(batched: list[bool]) -> list[int | None]:
    return [0 if has_lanes else None for has_lanes in batched]


def _varying(function: Callable[..., Arrays], axes: Any, inputs: Arrays) -> list[bool]:
    """Which results differ between lanes. The others may be large, and must not be repeated."""
    varying: list[bool] = []

    @custom_vmap
    def probe(outputs: Arrays) -> Arrays:
        return outputs

    @probe.def_vmap
    def probe_batched(size: int, batched: list[Any], outputs: Arrays) -> tuple[Arrays, Any]:
        varying.extend(batched[0])
        return outputs, batched[0]

    outputs = jax.eval_shape(jax.vmap(lambda *given: probe(function(*given)), axes), True, inputs)
    return varying or [False] * len(outputs)


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith(("reduce_", "cumsum")):
        (operand,) = (variable.aval for variable in equation.invars)
        if jnp.issubdtype(operand.dtype, jnp.floating) and operand.size > kernel.MAX_ELEMENTS:
            return False
    return name in kernel.SELF_CONTAINED or name in STAND_INS or name in _RANDOM
