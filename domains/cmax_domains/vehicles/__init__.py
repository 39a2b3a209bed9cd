"""Vehicles with continuous states and controls, among walls that their models lack."""

from cmax_domains.vehicles.task import domain

__all__ = ["domain"]
