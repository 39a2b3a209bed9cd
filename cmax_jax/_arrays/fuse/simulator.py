"""A simulator as one kernel. One MJX push is thousands of operations on a few numbers each."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from cmax_jax._arrays import checks
from cmax_jax._arrays.fuse.region import Kind, in_one_kernel
from cmax_jax._arrays.fuse.small_ops import RULES

P = ParamSpec("P")
T = TypeVar("T")

_MOST_ELEMENTS = 2**14
"""Stand-ins compare all pairs, so on larger arrays they lose more than a kernel wins."""


def fuse(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a simulator of small arrays, such as a scan over `mjx.step`, fast on a CPU.

    The result computes what `jax.jit(function)` does, up to rounding. As a kernel it takes one
    state at a time even under `vmap`, so its bits do not depend on the batch. Where it cannot be
    one, and when it is differentiated, it is only jitted; `kernels` tells which.
    """
    checks.check_function("function", function)
    name = f"fuse({getattr(function, '__name__', type(function).__name__)})"
    kind = Kind(name, RULES, most_elements=_MOST_ELEMENTS, one_at_a_time=True)

    @jax.jit
    @functools.wraps(function)
    def fused(*positional: Any, **keywords: Any) -> Any:
        return in_one_kernel(kind, lambda _: function(*positional, **keywords))

    return fused
