"""Costs held as the sum of two floats.

float32 cannot add 1 to a penalty of 1e8, so value updates would vanish and the robot would circle.
A second float keeps what the first one rounds away, which doubles the significant bits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Wide(NamedTuple):
    """The number `high + low`, where `high` is the float nearest to it."""

    high: jax.Array
    low: jax.Array


def widen(number: ArrayLike) -> Wide:
    """A plain float as a wide one."""
    high = jnp.asarray(number, dtype=float)
    return Wide(high, jnp.zeros_like(high))


def add(a: Wide, b: Wide) -> Wide:
    """The sum of finite numbers, by Knuth's error-free addition.

    `a` must not be a compile-time constant: XLA would cancel it out of `total - a.high`.
    """
    total = a.high + b.high
    b_kept = total - a.high
    error = (a.high - (total - b_kept)) + (b.high - b_kept) + (a.low + b.low)
    high = total + error
    return Wide(high, error - (high - total))


def add_to_any(a: Wide, b: Wide) -> Wide:
    """`add`, where `a` may be infinite too."""
    infinite = jnp.isinf(a.high)
    total = add(a, b)
    return Wide(jnp.where(infinite, a.high, total.high), jnp.where(infinite, 0, total.low))


def subtract(a: Wide, b: Wide) -> Wide:
    """`a - b`."""
    return add(a, Wide(-b.high, -b.low))


def less(a: Wide, b: Wide) -> jax.Array:
    """`a < b`."""
    return (a.high < b.high) | ((a.high == b.high) & (a.low < b.low))


def ordered(number: jax.Array) -> jax.Array:
    """Integers that sort as the floats do, and whose minimum is cheaper to take."""
    bits = jax.lax.bitcast_convert_type(number, jnp.dtype(f"int{8 * number.dtype.itemsize}"))
    return jnp.where(bits < 0, -(bits & greatest(bits)), bits)


def unordered(bits: jax.Array) -> jax.Array:
    """The inverse of `ordered`."""
    bits = jnp.where(bits < 0, -bits | ~greatest(bits), bits)
    return jax.lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


def greatest(column: jax.Array) -> int:
    """The integer that sorts after all others of its type."""
    return jnp.iinfo(column.dtype).max
