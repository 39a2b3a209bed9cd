"""What the domains whose states are cells have in common."""

from collections.abc import Iterable

import numpy as np
from jax.typing import ArrayLike


def goal_cell(goal: ArrayLike, shape: Iterable[int], grid: str = "grid") -> tuple[int, ...]:
    """The goal as an index into an array of this shape, or a `ValueError` if it is outside."""
    cell = tuple(np.asarray(goal).tolist())
    for axis, at, size in zip("xyz", cell, shape, strict=False):
        if not 0 <= at < size:
            raise ValueError(f"it is off the {grid}, where {axis} is from 0 to {size - 1}")
    return cell
