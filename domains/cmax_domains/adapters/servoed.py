"""What a position-controlled arm does with a move, whatever protocol it speaks."""

import abc
import math
import time
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

from cmax_domains._numbers import check_positive
from cmax_domains.adapters.gate import Gate, Pose, WildReading, clipped, median
from cmax_domains.adapters.interlock import Interlock

_POLL_SECONDS, _QUIET_SECONDS, _LONGEST_SETTLING = 0.01, 0.1, 3.0
_MISSED, _SAME = 0.2, 0.1
"""Shares of a move: an arm that ends so far off was held up; a joint asked for less stays."""
_SHORTEST = 0.25
"""In strides."""
_HEADWAY, _PRESSING_SECONDS = 0.02, 0.3
"""An arm that gains less than this share of a move in so long has stalled."""
_NOISES = 3
"""A change of so many times `still` is motion and not noise."""
_NUDGES = 4
"""Enough for the blocked joint, and for three tries with others in case that one is dead."""


class StaleReading(RuntimeError):
    """The arm's readings have stopped, or are old."""


class NotFollowing(RuntimeError):
    """The arm does not do as it is told, and no obstacle explains that."""


class ServoedArm(abc.ABC):
    """Goes to a target and waits until it is still. If an obstacle is in the way, it goes back.

    Every command goes through `_start`, and every reading through `_sense`.
    """

    wants_targets = True
    _advice = "Look for a protective stop"
    """What to check when the arm does not follow."""

    def __init__(self, stale: float, still: float, speed: float = math.inf) -> None:
        check_positive("stale", stale)
        check_positive("still", still)
        self._stale, self._still, self._speed = stale, still, speed
        self._gate, self._interlock = Gate({}, speed), Interlock()
        self._held: Pose = {}  # the command at which the last move ended
        self._rest: Pose = {}  # the last reading at rest, since the last stop
        self._last: Pose = {}  # the last reading that was believed
        self._commanded: Pose = {}  # the last command of a move that is not over
        self._way: tuple[Pose, Pose] = {}, {}  # the last move's start and aim
        self._length = 0.0  # of that move, in its joint that goes furthest

    def start_run(self, limits: Mapping[str, Mapping[str, Any]]) -> None:
        """Takes the joints' limits from `cx.execute`. After a fault, the arm may now move again."""
        self._interlock.start_run()
        self._gate, self._rest = Gate(limits, self._speed), {}

    def stop(self) -> None:
        """Ends a move, from any thread. An arm that is not moving is sent nothing."""
        self._interlock.stop(self._halt)

    @abc.abstractmethod
    def _read(self, joints: Collection[str]) -> Pose:
        """Positions from after this call began, with at least these joints. Or `StaleReading`."""

    @abc.abstractmethod
    def _go(self, pose: Pose, seconds: float) -> None:
        """Starts a motion that takes at least so long."""

    def _wait(self, seconds: float) -> bool:
        """Returns when that motion should be over. False if the arm felt a contact."""
        return True

    def _cancel(self) -> bool:
        """Ends the motion without a new target. False if the last target is still in force."""
        return False

    def _observe(self, joints: Collection[str]) -> Pose:
        pose = self._read(joints)
        self._check_unmoved(pose, self._held, self._length)
        self._rest = dict(pose)
        return pose

    def _visit(self, target: Mapping[str, float], others: Collection[str] = ()) -> None:
        """One move. The `others` are joints that every command must name, and that stay."""
        with self._interlock.moving():
            if self._commanded:  # an earlier halt did not get through
                self._halt()
            self._commanded, self._way = {}, ({}, {})
            now = self._steady([*others, *target])
            self._last = now
            if not self._plan(now, now | self._gate.near(target, now)):
                return
            with self._interlock.on_failure(self._halt):
                self._attempt(now, [*target])
                rest = self._settled()
                with self._interlock.exclusive():
                    self._rest, self._held, self._commanded = rest, self._commanded, {}

    def _plan(self, now: Pose, aim: Pose) -> bool:
        """Checks a move, and works out its way. False if it goes nowhere."""
        self._gate.command(aim, now, {})
        steps = {name: abs(aim[name] - at) for name, at in now.items()}
        length, fine = max(steps.values()), {n: self._gate[n].resolution for n in now}
        self._check_unmoved(now, now, max(length, self._length))
        self._gate.check_limits(aim, now, _SAME * length)
        least = {n: fine[n] or _SAME * (self._gate[n].stride or self._still) for n in now}
        if all(step <= least[n] for n, step in steps.items()):
            return False
        # A joint that is to stay keeps its last target. Noise and sag would add up.
        start = self._held_near(now, _SAME * length)
        aim = {n: start[n] if steps[n] < _SAME * length and not fine[n] else aim[n] for n in now}
        if any(
            fine.values()
        ):  # a very short move is judged as a longer one, or noise would fail it
            length = max(length, _SHORTEST * max(self._gate[n].stride or 0 for n in now))
        self._way, self._length = (start, aim), length
        return True

    def _held_near(self, now: Pose, within: float) -> Pose:
        """Each joint's last command if the joint is still near it, and otherwise its reading."""
        held = now | self._gate.near(self._held, now)
        return {n: held[n] if abs(held[n] - at) <= within else at for n, at in now.items()}

    def _attempt(self, now: Pose, planned: list[str]) -> None:
        """Leaves the arm at its aim or, if an obstacle is in the way, at its start."""
        aim = self._way[1]
        unhindered = self._send(aim, now)
        if unhindered and self._arrives(aim):
            return
        # A move that was shortened, to be within a stride of the last command, has a little left.
        was_shortened = self._distance(self._commanded, aim) > self._still
        if unhindered and was_shortened and self._arrives(self._commanded):
            unhindered = self._send(aim)
            if unhindered and self._arrives(aim):
                return
        if unhindered:
            self._confirm_bump(planned)
        self._back_off()

    def _confirm_bump(self, planned: list[str]) -> None:
        """Raises unless the arm follows other commands, and is held up again when it tries again.

        An arm in a protective stop falls short too, but does neither.
        """
        aim, stalled = self._way[1], self._steady()
        nudge = max(_SAME * self._length, _NOISES * self._still)
        returned = self._goes_back()
        if self._distance(stalled, self._settled()) <= nudge:
            if not returned:  # a joint may have died on the way, and must then stay there
                self._way = self._onto_way(stalled), aim
            if not any(self._follows(*each) for each in self._nudges(planned, nudge)):
                raise NotFollowing(f"the arm does not follow its commands. {self._advice}")
        elif not returned:
            raise NotFollowing(f"the arm was held up, and did not back off. {self._advice}")
        # With an obstacle at the very edge of a miss, noise may let the second try arrive.
        arrived = self._send(aim) and self._arrives(aim)
        if arrived and self._distance(self._steady(), aim) < (_MISSED - _HEADWAY) * self._length:
            raise NotFollowing(
                f"the arm was held up, but was free when it tried again. {self._advice}"
            )

    def _goes_back(self) -> bool:
        if not self._send(self._way[0]):
            raise NotFollowing("the arm met something while it backed off from a contact")
        return self._arrives(self._commanded)

    def _back_off(self) -> None:
        if not self._goes_back():
            raise NotFollowing(f"the arm was held up, and did not back off. {self._advice}")

    def _onto_way(self, pose: Pose) -> Pose:
        """The pose, with each joint that is well off the move's way put back onto it."""
        start, aim = self._way
        here = self._gate.near(pose, start)
        on = {name: clipped(here[name], *sorted((start[name], aim[name]))) for name in aim}
        return {n: here[n] if abs(here[n] - on[n]) <= _SAME * self._length else on[n] for n in on}

    def _nudges(self, planned: list[str], size: float) -> list[tuple[str, float]]:
        """Small moves: the blocked joint the other way, then the joints nearest the tool."""
        start, aim = self._way
        blocked = max(planned, key=lambda name: abs(aim[name] - start[name]))
        others = [name for name in reversed(planned) if name != blocked][:2]
        ways = [(blocked, math.copysign(1, start[blocked] - aim[blocked]))]
        nudges = []
        for name, sign in ways + [(name, sign) for sign in (1, -1) for name in others]:
            joint = self._gate[name]
            by = sign * min(size, _MISSED * (joint.stride or math.inf))
            if joint.low <= start[name] + by <= joint.high:
                nudges.append((name, by))
        return nudges[:_NUDGES]

    def _follows(self, name: str, by: float) -> bool:
        """Whether a joint makes at least half of a small move. It is then sent back."""
        start, before = self._way[0], self._steady()

        def moved() -> bool:
            return self._gate[name].offset(before[name], self._settled()[name]) / by >= 0.5

        # The start may itself lie a little inside the obstacle.
        origin = (max if by > 0 else min)(start[name], self._gate.near(before, start)[name])
        unhindered = self._send(start | {name: origin + by})
        followed = unhindered and (moved() or moved())  # a servo may be slow to begin
        self._back_off()
        return followed

    def _halt(self) -> None:
        """Leaves the controller nothing to go on with, even once a protective stop is released."""
        if not self._cancel() and self._commanded:
            try:
                now = self._steady()
            except (StaleReading, WildReading) as error:
                warnings.warn(
                    f"the arm could not be told to hold still, so its last command stands: {error}",
                    stacklevel=2,
                )
                return
            if self._distance(now, self._commanded) > _NOISES * self._still:
                self._start(self._onto_way(now), now)
                self._cancel()
        self._commanded, self._rest = {}, {}

    def _send(self, aim: Pose, now: Pose | None = None) -> bool:
        return self._wait(self._start(aim, now or self._steady()))

    def _start(self, aim: Pose, now: Pose) -> float:
        previous = self._commanded or self._held_near(now, _MISSED * self._length)
        pose, seconds = self._gate.command(aim, now, previous)
        with self._interlock.exclusive():
            self._commanded = pose
            self._go(pose, seconds)
        return seconds

    def _sense(self, joints: Collection[str] = ()) -> Pose:
        """A fresh reading that the move under way explains."""
        joints = joints or self._way[0]
        reading = self._read(joints)
        self._interlock.check()
        pose = {name: reading[name] for name in joints}
        self._gate.check_reading(pose, self._way, self._last, self._length + _NOISES * self._still)
        self._last = pose
        return pose

    def _steady(self, joints: Collection[str] = ()) -> Pose:
        return median([self._sense(joints) for _ in range(3)])

    def _check_unmoved(self, pose: Pose, joints: Collection[str], length: float) -> None:
        rest = {name: at for name, at in self._rest.items() if name in joints}
        self._gate.check_reading(pose, (rest, rest), {}, _SAME * length + _NOISES * self._still)

    def _distance(self, a: Pose, b: Pose) -> float:
        return max(abs(self._gate[name].offset(a[name], b[name])) for name in a)

    def _arrives(self, aim: Pose) -> bool:
        """An arm that has stopped getting nearer is pressing on something, and need not settle."""

        def near(pose: Pose) -> bool:
            return self._distance(pose, aim) <= _MISSED * self._length

        return self._gains_until(near, _PRESSING_SECONDS) and near(self._settled())

    def _gains_until(
        self, done: Callable[[Pose], bool], patience: float, headway: float = math.inf
    ) -> bool:
        """False once the arm has come no nearer to its command for `patience` seconds."""
        least, since, headway = math.inf, time.monotonic(), min(headway, _HEADWAY * self._length)
        while not done(pose := self._sense()):
            if (left := self._distance(pose, self._commanded)) < least - headway:
                least, since = left, time.monotonic()
            elif time.monotonic() - since > patience:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def _settled(self) -> Pose:
        """A servo that says it is done may still be moving."""
        until = time.monotonic() + _LONGEST_SETTLING
        anchor = self._sense()
        since = time.monotonic()
        while time.monotonic() < until:
            time.sleep(_POLL_SECONDS)
            pose = self._sense()
            if self._distance(anchor, pose) > self._still:
                anchor, since = pose, time.monotonic()
            elif time.monotonic() - since >= _QUIET_SECONDS:
                return pose
        raise RuntimeError(
            f"the arm did not settle within {_LONGEST_SETTLING:g} s: for noise, raise `still`"
        )
