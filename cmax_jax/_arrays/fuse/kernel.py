"""Asking XLA for one CPU kernel.

XLA's CPU runtime launches each operation separately, which takes longer than most of ours do. XLA
can emit a whole call as one kernel instead, provided that nothing in it needs the runtime.
"""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

from cmax_jax._arrays import trees
from cmax_jax._arrays.programs import Arrays

TESTED_RELEASES = ("0.10.2", "0.12.1")
"""The attribute that asks for a kernel is no stable interface. Add a release here only once the
long run of the kernels' property test has passed on it."""
_SWITCH = dict.fromkeys(["", "1", "true", "on", "yes"], True)
_SWITCH |= dict.fromkeys(["0", "false", "off", "no"], False)


def unavailable() -> str | None:
    """Why there are no kernels at all, if there are none."""
    setting = os.environ.get("CMAX_FUSE", "").strip().lower()
    if setting not in _SWITCH:
        raise ValueError(f"CMAX_FUSE must be 0 or 1, got {os.environ['CMAX_FUSE']!r}")
    if not _SWITCH[setting]:
        return f"CMAX_FUSE is {setting}"
    if release := untested_release():
        return f"JAX {release} is not a tested release ({', '.join(TESTED_RELEASES)})"
    if jax.default_backend() != "cpu":
        return f"the default backend is {jax.default_backend()}"
    return None


def untested_release() -> str | None:
    """The release of JAX or of jaxlib, if it is not among those tested."""
    releases = jax.__version__, ".".join(map(str, jax.__version_info__)), jaxlib.__version__
    return next((release for release in releases if release not in TESTED_RELEASES), None)


def call(function: Callable[..., Arrays], *inputs: jax.Array) -> Arrays:
    """`function(true, *inputs)` as one kernel. No input may be empty.

    jaxlib 0.10 aborts the process if XLA's simplifier leaves an input of a kernel unused. So `true`
    is computed from them all, in a way that only LLVM, later on, sees through, and is one more
    result. A function that updates a table should wait for it, or XLA keeps a copy to read it from.
    """

    @jax.jit
    def finished_kernel(*inputs: jax.Array) -> Arrays:
        true = stored(sum(map(_first_as_integer, inputs), jnp.int32(0)) | 1 != 0)
        return [*function(true, *inputs), true]

    # XLA would also fold an input that proves constant into the kernel, and so leave it unused.
    outputs = finished_kernel(*map(jax.lax.optimization_barrier, inputs))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")[:-1]


def stored(array: jax.Array) -> jax.Array:
    """A barrier that holds. XLA's CPU compiler drops them, but cannot fuse across a call."""
    return set_xla_metadata(_barrier(array), inlineable="false")


@jax.jit
def _barrier(array: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(array)


def _first_as_integer(array: jax.Array) -> jax.Array:
    if trees.is_key(array):
        array = jax.random.key_data(array)
    return (array[(0,) * array.ndim] != jnp.zeros((), array.dtype)).astype(jnp.int32)
