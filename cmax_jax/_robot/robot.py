"""What the real-time loop asks of a robot."""

from typing import Any, Protocol

from cmax_jax._arrays.types import State


class Robot(Protocol):
    """What `execute` needs of a robot. Any of these may raise.

    One that has the attribute `wants_targets = True` is called as `move(action, target)`. The
    target is where the model says that the move ends, in the form of the robot's own readings.

    One that has a method `start_run(limits)` gets that call at the start of each run. `limits`
    maps each name of the run's `Readings` to a dict with whichever of `stride`, `speed`, `low`,
    `high`, `resolution` and `endless` are known. The names of the state come first, in its order.

    One that is being slowed down may keep adding the time that it loses to an attribute
    `excused_seconds`. That time does not count towards the `timeout`.
    """

    def observe(self) -> State:
        """The present state, as arrays or nested lists."""

    def move(self, action: Any) -> Any:
        """Carries out an action, and returns when it is over. May raise `MoveFailed`.

        The action is a number or, for a continuous system, the control as a list of numbers.
        It may return what it felt, its *contact*. Only a model that has `no_contact` is told.
        """

    def stop(self) -> None:
        """Brings the robot to a safe rest."""


class MoveFailed(Exception):
    """Raised by a robot's `move` to say that it ended the episode badly.

    That is no fault: the move is learnt, and the run ends with the status `FAILED`.
    """
