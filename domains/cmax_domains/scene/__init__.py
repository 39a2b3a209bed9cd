"""Your own MuJoCo scene as the model, and another as the world."""

from cmax_domains.scene.task import domain

__all__ = ["domain"]
