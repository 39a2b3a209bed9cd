"""An arm moves through clutter, of which it may have been told only some."""

from cmax_domains.motion.task import domain

__all__ = ["domain"]
