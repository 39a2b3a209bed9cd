"""Pushing a cube round obstacles that the model does not have."""

from cmax_domains.pushing.task import domain

__all__ = ["domain"]
