"""A grid whose model does not know about the ice."""

from cmax_domains.icy_grid.task import domain

__all__ = ["domain"]
