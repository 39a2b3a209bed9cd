"""Real arms as robots for `cmax drive reach`. Each imports its own package when it is made."""

from cmax_domains.adapters.franka import Franka
from cmax_domains.adapters.ros2 import Ros2

__all__ = ["Franka", "Ros2"]
