"""Checks of settings. Each error names the argument."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MAX_COUNT = 2**30
"""Counts and sizes stay well inside int32."""


def check_count(name: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> None:
    """Requires a concrete integer, as array shapes do."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, got {value}")


def check_number(
    name: str, value: Any, *, zero: bool = False, infinite: bool = False, most: float = math.inf
) -> None:
    """Requires a positive scalar. A traced one has no value to check, and passes."""
    is_array = isinstance(value, jax.Array | np.ndarray) and value.ndim == 0
    if isinstance(value, bool) or not (is_array or isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if isinstance(value, jax.core.Tracer):
        return
    number = float(value)
    if not (number >= 0 if zero else number > 0):
        raise ValueError(f"{name} must be {'zero or more' if zero else 'positive'}, got {value}")
    if math.isinf(number) and not infinite:
        raise ValueError(f"{name} must be finite, got {value}")
    if most < number < math.inf:
        raise ValueError(f"{name} must be at most {most:g}, got {value}")


def check_function(name: str, value: Any) -> None:
    """Requires something callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")


def check_instance(name: str, value: Any, *kinds: type) -> None:
    """Requires one of the library's own records."""
    if not isinstance(value, kinds):
        expected = " or ".join("None" if k is type(None) else k.__name__ for k in kinds)
        raise TypeError(f"{name} must be {expected}, got {type(value).__name__}")


def checked_scalar(name: str, result: Any, dtype: Any) -> jax.Array:
    """What the user's function `name` returned, or their argument `name`, as one number or flag."""
    if not isinstance(result, jax.Array | np.ndarray | np.generic | int | float):
        raise TypeError(f"{name} must be a scalar, got {type(result).__name__}")
    if jnp.shape(result) != ():
        raise ValueError(f"{name} must be a scalar, got shape {jnp.shape(result)}")
    return jnp.asarray(result, dtype)


def checked_vector(name: str, result: Any) -> jax.Array:
    """What the user's function `name` returned, as a float vector."""
    vector = jnp.asarray(result, float)
    if vector.ndim != 1:
        raise ValueError(f"{name} must return a vector, got shape {vector.shape}")
    return vector
