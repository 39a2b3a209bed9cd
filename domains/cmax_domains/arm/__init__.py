"""An arm that reaches for a point although one of its joints is dead."""

from cmax_domains.arm.task import domain

__all__ = ["domain"]
