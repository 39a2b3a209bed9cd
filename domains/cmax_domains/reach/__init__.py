"""Your own arm, in real units and with its real shape, among obstacles that it cannot see."""

from cmax_domains.reach.task import domain

__all__ = ["domain"]
