"""Moving AI and ROS maps, known to the model or not."""

from cmax_domains.maps.task import domain

__all__ = ["domain"]
