"""Spring-loaded doors: every route needs a move that the model gets wrong."""

from cmax_domains.door.task import domain

__all__ = ["domain"]
