"""The checks that every reading of an arm passes, and every command before it is sent."""

import dataclasses
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

Pose = dict[str, float]
_LONGEST_MOVE = 1.05
"""In radians or metres, for a joint whose stride is not known. No domain has a longer one."""
_TRIMMED = 1.3
"""In strides. Noise and sag can make a command so long; it is then shortened to one stride."""
_PEAK = 1.875
"""A quintic spline from rest to rest peaks at so many times its mean speed, and a cubic at 1.5."""
_SHORTEST_SECONDS = 0.1
_WRAPS = (-math.pi, math.pi), (0, math.tau), (-math.tau, 0), (-math.tau, math.tau)
"""The ranges to which drivers reduce an endless joint's angle."""


class WildReading(RuntimeError):
    """A reading that no command explains."""


@dataclasses.dataclass(frozen=True)
class Joint:
    """What is known of how one joint may move."""

    stride: float | None = None
    speed: float = math.inf
    low: float = -math.inf
    high: float = math.inf
    endless: bool = False
    resolution: float | None = None  # any change over this is meant, however long the move is

    def offset(self, origin: float, to: float) -> float:
        """From one position to another: the short way round, if the joint may be endless."""
        if self.endless or (self == _UNKNOWN and _across_a_seam(origin, to)):
            return math.remainder(to - origin, math.tau)
        return to - origin


_UNKNOWN = Joint()


def _across_a_seam(a: float, b: float, beyond: float = _LONGEST_MOVE) -> bool:
    """Whether a and b are within a move of the two ends of a range in which a driver may wrap."""
    low, high = sorted((a, b))
    return any(
        all(-beyond <= inside <= _LONGEST_MOVE for inside in (low - least, most - high))
        for least, most in _WRAPS
    )


class Gate:
    """An arm's joints, by name. `speed` is the mean speed that a command should have."""

    def __init__(self, limits: Mapping[str, Mapping[str, Any]], speed: float) -> None:
        self._joints, self._speed = {name: Joint(**each) for name, each in limits.items()}, speed

    def __getitem__(self, name: str) -> Joint:
        return self._joints.get(name, _UNKNOWN)

    def near(self, pose: Mapping[str, float], reference: Pose) -> Pose:
        """The same pose, with each angle in the turn that the reference is in."""
        shifted = dict(pose)
        for name in pose.keys() & reference.keys():
            near = reference[name] + self[name].offset(reference[name], pose[name])
            if abs(near - pose[name]) > math.pi:  # or else it stays the very same number
                shifted[name] = near
        return shifted

    def command(self, aim: Pose, now: Pose, previous: Pose) -> tuple[Pose, float]:
        """What may be sent for an aim, and the least seconds that it must take.

        Args:
            aim: Where the arm should go.
            now: A fresh and plausible reading, as the driver gave it.
            previous: The last command, if the arm may not have reached it. Readings can freeze
                unnoticed, and some controllers start from there, so it counts as a start too.

        Raises:
            ValueError: If the aim is not finite, or is further than one move.
        """
        pose, seconds = {}, _SHORTEST_SECONDS
        if not all(map(math.isfinite, aim.values())):
            raise ValueError(f"the target is not finite: {aim}")
        previous = self.near(previous, now)
        for name, to in self.near(aim, now).items():
            joint, at = self[name], now[name]
            starts, stride = (at, previous.get(name, at)), joint.stride or _LONGEST_MOVE
            # An obstacle may have pushed a joint far from a target that does not change.
            if to != previous.get(name):
                distance = max(abs(to - start) for start in starts)
                if distance > stride * (_TRIMMED if joint.stride else 1):
                    raise ValueError(
                        f"the target is {distance:.2f} from the arm's {name}, further than any move"
                    )
                to = clipped(to, max(starts) - stride, min(starts) + stride)
            pose[name] = to = clipped(to, min(joint.low, at), max(joint.high, at))
            distance = max(abs(to - start) for start in starts)
            seconds = max(seconds, distance / self._speed, _PEAK * distance / joint.speed)
        return pose, seconds

    def check_limits(self, aim: Pose, now: Pose, slack: float) -> None:
        """Refuses a move that a limit would cut short, since that would pass for a bump."""
        for name, to in aim.items():
            joint = self[name]
            limit = clipped(to, min(joint.low, now[name]), max(joint.high, now[name]))
            if abs(to - limit) > slack:
                raise ValueError(f"the target has {name} at {to:.4g}, past its limit {limit:.4g}")

    def check_reading(
        self, reading: Pose, way: tuple[Pose, Pose], last: Pose, slack: float
    ) -> None:
        """Refuses a reading that is further than `slack` from both the way and the last reading.

        An obstacle can push a weak joint well off its way, but it does so gradually.
        """
        (start, end), last = way, self.near(last, way[0])
        for name, at in self.near(reading, start).items():
            if name not in start:
                continue
            low, high = sorted((start[name], end[name]))
            off, jump = abs(at - clipped(at, low, high)), abs(at - last.get(name, math.inf))
            wrapped = _across_a_seam(start[name], reading[name], beyond=slack / 5)
            leapt = at != reading[name] and not wrapped
            if leapt or not (off <= slack or (jump <= slack and off <= _LONGEST_MOVE)):
                place = f"at {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
                raise WildReading(
                    f"the arm reports {name} = {reading[name]:.4g}, but it should be {place}: "
                    "its sensor is wrong, or something else moved it"
                )


def median(readings: Sequence[Pose]) -> Pose:
    """Of readings in a row, so that one wild reading among them does no harm."""
    pose, latest = {}, readings[-1]
    for name in latest:
        middle = statistics.median_low(reading[name] for reading in readings)
        has_wrapped = abs(math.remainder(latest[name] - middle, math.tau)) <= _LONGEST_MOVE
        if has_wrapped and _across_a_seam(middle, latest[name], beyond=0):
            middle += math.tau * round((latest[name] - middle) / math.tau)
        pose[name] = middle
    return pose


def clipped(value: float, low: float, high: float) -> float:
    """The nearest number from low to high."""
    return min(max(value, low), high)
