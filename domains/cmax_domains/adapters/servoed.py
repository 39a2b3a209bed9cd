"""What a position-controlled arm does with a move, whatever protocol it speaks."""

import abc
import math
import time
from collections.abc import Collection, Mapping

from cmax_domains._numbers import check_positive

Pose = dict[str, float]
_QUIET_SECONDS, _LONGEST_SETTLING = 0.1, 3.0
_MISSED, _SAME = 0.2, 0.1
"""Shares of a move: an arm that ends so far off was blocked; a joint asked for less stays."""
_HEADWAY, _PRESSING_SECONDS = 0.02, 0.3
_LONGEST_MOVE = 1.05


class StaleReading(RuntimeError):
    """The arm's readings have stopped, or are old."""


class ServoedArm(abc.ABC):
    """Goes to a target and waits until it is still. If it did not arrive, it goes back."""

    wants_targets = True

    def __init__(self, stale: float, still: float) -> None:
        check_positive("stale", stale)
        check_positive("still", still)
        self._stale, self._still = stale, still
        self._held: Pose = {}

    @abc.abstractmethod
    def _read(self, joints: Collection[str]) -> Pose:
        """Positions from after this call began, with at least these joints. Or `StaleReading`."""

    @abc.abstractmethod
    def _go(self, pose: Pose, distance: float) -> bool:
        """Sends a motion, and returns when it should be over. False if the arm felt a contact."""

    def _visit(self, target: Mapping[str, float]) -> None:
        before = self._read(target)
        distance = max(abs(target[name] - before[name]) for name in target)
        if not distance:
            return
        if distance > _LONGEST_MOVE:
            raise ValueError(f"the target is {distance:.2f} from the arm, further than any move")
        # A joint that is to stay keeps its last target. Noise and sag would add up.
        rest = {name: self._held.get(name, before[name]) for name in target}
        rest = {
            name: at if abs(at - before[name]) < _SAME * distance else before[name]
            for name, at in rest.items()
        }
        aim = {
            name: rest[name] if abs(at - before[name]) < _SAME * distance else at
            for name, at in target.items()
        }
        arrived = self._go(aim, distance) and self._arrives(aim, distance)
        self._held = aim if arrived else rest
        if not arrived:
            if not self._go(rest, distance):
                raise RuntimeError("the arm met something while it backed off from a contact")
            self._settled(rest)

    def _arrives(self, aim: Pose, distance: float) -> bool:
        """An arm that has stopped getting nearer is pressing on something, and need not settle."""

        def gap(pose: Pose) -> float:
            return max(abs(pose[name] - aim[name]) for name in aim) / distance

        least, since = math.inf, time.monotonic()
        while (left := gap(self._read(aim))) > _MISSED:
            if left < least - _HEADWAY:
                least, since = left, time.monotonic()
            elif time.monotonic() - since > _PRESSING_SECONDS:
                return False
            time.sleep(0.01)
        return gap(self._settled(aim)) <= _MISSED

    def _settled(self, joints: Collection[str]) -> Pose:
        """A servo that says it is done may still be moving."""
        until = time.monotonic() + _LONGEST_SETTLING
        anchor = self._read(joints)
        since = time.monotonic()
        while time.monotonic() < until:
            time.sleep(0.01)
            pose = self._read(joints)
            if max(abs(pose[name] - anchor[name]) for name in joints) > self._still:
                anchor, since = pose, time.monotonic()
            elif time.monotonic() - since >= _QUIET_SECONDS:
                return pose
        raise RuntimeError(
            f"the arm did not settle within {_LONGEST_SETTLING:g} s: for noise, raise `still`"
        )
