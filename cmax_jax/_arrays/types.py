"""Names for the pytrees that users pass in."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax

PyTree: TypeAlias = Any
State: TypeAlias = Any
"""An array or a pytree of arrays."""
Scalar: TypeAlias = float | jax.Array
"""A setting that changes no shape, and so may be traced."""
Flag: TypeAlias = bool | jax.Array
WorldStep: TypeAlias = Callable[
    ..., tuple[PyTree, State] | tuple[PyTree, State, Flag] | tuple[PyTree, State, Flag, PyTree]
]
