"""Reads a robot's MJCF or URDF for its links and joints alone. Meshes are never opened."""

from pathlib import Path

import mujoco

from cmax_domains._robots.reader import Choices, read


def read_robot(path: Path) -> mujoco.MjModel:
    """The robot's tree of bodies, or an error that names the file."""
    return read(path, Choices(), shapes=False)[1]
