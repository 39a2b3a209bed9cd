"""Carrying an object that is heavier than the model thinks."""

from cmax_domains.pick_place.task import domain

__all__ = ["domain"]
