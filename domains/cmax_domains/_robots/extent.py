"""How far from the origin of a robot's file collisions are checked."""

import numpy as np

MAX_EXTENT = 300.0
"""In metres, along any axis. There, float32 still tells points 0.03 mm apart."""


def check_extent(what: str, points: np.ndarray) -> None:
    """Refuses `points[..., 3]` if any lies beyond `MAX_EXTENT`."""
    if not (furthest := np.abs(points).max(initial=0)) <= MAX_EXTENT:
        raise ValueError(
            f"{what} is {furthest:.6g} m from the origin of the robot's file along an axis, and "
            f"the limit is {MAX_EXTENT:g} m. Lengths are in metres; if these are right, move the "
            "origin nearer"
        )
