"""A search, or a trial's whole loop, as one kernel, with its tables updated in place."""

from collections.abc import Callable
from typing import TypeVar

import jax

from cmax_jax._arrays.fuse.region import Kind, in_one_kernel
from cmax_jax._arrays.fuse.table_ops import RULES
from cmax_jax._arrays.lanes import while_any

T = TypeVar("T")

ACT = Kind("act", RULES)
# LLVM's time grows faster than a function's length, and a long simulator dwarfs the rest anyway.
_LOOP = Kind("rollout", RULES, most_nested=4000)


def fused_while_any(busy: Callable[[T], jax.Array], body: Callable[[T], T], carry: T) -> T:
    """`while_any`, as one kernel where it can be."""
    return in_one_kernel(_LOOP, lambda true: while_any(lambda now: true & busy(now), body, carry))
