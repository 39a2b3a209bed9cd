"""The loop of a trial as one kernel: search, table updates and world, with no runtime between."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend import core

from cmax_jax._core.lanes import while_any
from cmax_jax._fuse import kernel
from cmax_jax._fuse.rewrite import equations, evaluate, lift_tracers
from cmax_jax._fuse.table_ops import STAND_INS

T = TypeVar("T")

_RANDOM = frozenset(
    ["random_bits", "random_fold_in", "random_seed", "random_split", "random_unwrap", "random_wrap"]
)


def fused_while_any(busy: Callable[[T], jax.Array], body: Callable[[T], T], carry: T) -> T:
    """`while_any`, as one kernel on a CPU if its operations allow. The carry may hold tables."""
    leaves, structure = jax.tree.flatten(carry)

    def loop(true: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        start = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(while_any(lambda carry: true & busy(carry), body, start))

    return jax.tree.unflatten(structure, _run(loop, leaves))


def _run(loop: Callable[..., list[jax.Array]], leaves: list[jax.Array]) -> list[jax.Array]:
    traced = jax.make_jaxpr(loop)(jnp.bool_(True), *leaves)
    outer, close = lift_tracers(traced)
    if not (kernel.can_be_kernel([*outer, *leaves]) and all(map(_fits, equations(traced)))):
        return core.jaxpr_as_fun(traced)(jnp.bool_(True), *leaves)

    def replay(stand_ins: Any, true: jax.Array, inputs: list[jax.Array]) -> list[jax.Array]:
        return evaluate(stand_ins, close(inputs[: len(outer)]), true, *inputs[len(outer) :])

    # The stand-ins are only right for the final shapes, so a `vmap` starts again from the original.
    @custom_vmap
    def run(inputs: list[jax.Array]) -> list[jax.Array]:
        return kernel.call(functools.partial(replay, STAND_INS), inputs)

    @run.def_vmap
    def run_batched(size: int, batched: list[Any], inputs: list[jax.Array]) -> Any:
        axes = [0 if has_lanes else None for has_lanes in batched[0]]
        each = jax.vmap(functools.partial(replay, {}), (None, axes))
        return _run(lambda true, *inputs: each(true, list(inputs)), inputs), [True] * len(leaves)

    return run([*outer, *leaves])


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith(("reduce_", "cumsum")):
        (operand,) = (variable.aval for variable in equation.invars)
        if jnp.issubdtype(operand.dtype, jnp.floating) and operand.size > kernel.MAX_ELEMENTS:
            return False
    return name in kernel.SELF_CONTAINED or name in STAND_INS or name in _RANDOM
