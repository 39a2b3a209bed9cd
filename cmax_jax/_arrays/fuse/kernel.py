"""Runs a traced function as one CPU kernel.

XLA's CPU runtime launches each operation separately, which takes longer than most of ours do. XLA
can emit a whole call as one kernel instead, provided that nothing in it needs the runtime.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from cmax_jax._arrays.fuse.rewrite import CALLS

MAX_ELEMENTS = 4096
"""On larger arrays of floats, XLA hands products and reductions to libraries."""
SELF_CONTAINED = frozenset(CALLS) | frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    ceil clamp concatenate cond convert_element_type copy cos cumsum div dynamic_slice
    dynamic_update_slice empty eq exp expm1 floor gather ge gt integer_pow iota is_finite le log
    log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xla_metadata_value xor
    """.split()
)
"""The primitives that are known to need no runtime."""


def can_be_kernel(inputs: Sequence[Any]) -> bool:
    """Whether the backend has such kernels, and `call` can take these inputs."""
    return jax.default_backend() == "cpu" and all(jnp.size(array) for array in inputs)


def call(
    function: Callable[[jax.Array, list[jax.Array]], list[jax.Array]], inputs: Sequence[jax.Array]
) -> list[jax.Array]:
    """`function(true, inputs)` as one kernel. Every result must depend on `true`.

    jaxlib 0.10 aborts the process if XLA's simplifier leaves an input of a kernel unused. So `true`
    is computed from them all, in a way that only LLVM, later on, sees through.
    """

    @jax.jit
    def finished_kernel(inputs: list[jax.Array]) -> list[jax.Array]:
        witness = sum(map(_first_as_integer, inputs), jnp.int32(0))
        return function(stored(witness | 1 != 0), inputs)

    outputs = finished_kernel(list(inputs))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def stored(array: jax.Array) -> jax.Array:
    """A barrier that holds. XLA's CPU compiler drops them, but cannot fuse across a call."""
    return set_xla_metadata(_barrier(array), inlineable="false")


@jax.jit
def _barrier(array: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(array)


def _first_as_integer(array: jax.Array) -> jax.Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return (array[(0,) * array.ndim] != jnp.zeros((), array.dtype)).astype(jnp.int32)
