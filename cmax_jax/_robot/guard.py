"""The loop's checks of each reading against the last, and of each move before it is sent."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmax_jax._robot.readings import Readings, checked

# All of these are in strides.
_LONGEST_MOVE = 1.05
"""A move that is sent again after a restart begins a little off where it was planned."""
_LONGEST_JUMP = 1.75
"""A move, with as much overshoot and noise as an agent can bear."""
_AS_EXPECTED = 0.25
"""A reading so near either end of its move is believed at once."""
_ROUNDING = 1e-5
"""In the unit of the state: how far float32 may put a target past a limit."""


class Guard:
    """Turns readings into states, and predicted states into targets in the robot's own terms."""

    def __init__(self, readings: Readings) -> None:
        names, unbounded = readings.names, (-math.inf, math.inf)
        self._readings, self._by_name, self._turns = readings, False, np.zeros(len(names))
        self._strides = np.array([readings.strides.get(name, math.inf) for name in names])
        self._limits = np.array([readings.limits.get(name, unbounded) for name in names]).T

    def state(self, reading: Any, previous: np.ndarray) -> np.ndarray:
        """Checks a reading by itself. The next target takes its form and its turns."""
        state, self._turns = checked(self._readings, reading, previous)
        self._by_name = isinstance(reading, Mapping)
        return state

    def check_move(self, before: np.ndarray, after: np.ndarray) -> None:
        """Refuses a reading that is further from the last than one move could have gone."""
        if change := self._change(before, after, _LONGEST_JUMP):
            raise ValueError(
                f"the robot's reading of {change}: its sensor is wrong, or something else moved it"
            )

    def doubts(self, state: np.ndarray, expected: Sequence[np.ndarray]) -> bool:
        """Whether to read again, so that one wild reading is neither learnt nor moved from."""
        unexpected = all(self._change(each, state, _AS_EXPECTED) for each in expected)
        return unexpected and bool(self._readings.strides)

    def check_repeat(self, first: np.ndarray, second: np.ndarray) -> None:
        """Refuses two readings that disagree, although no move came between them."""
        if change := self._change(first, second, 1):
            raise ValueError(f"with no move between two readings, the robot's {change}")

    def objection(self, state: np.ndarray, predicted: np.ndarray) -> str | None:
        """Why a move may not be sent, if there is a reason."""
        allowed = self._within_limits(state, predicted)
        for name, to, limit in zip(self._readings.names, predicted, allowed, strict=True):
            if not math.isfinite(to):
                return f"the model predicts {name} = {to}"
            if abs(to - limit) > _ROUNDING:
                return f"it would take {name} to {to:.4g}, past its limit of {limit:.4g}"
        change = self._change(state, predicted, _LONGEST_MOVE)
        return change and f"in the model {change}"

    def target(self, state: np.ndarray, predicted: np.ndarray) -> dict[str, float] | list[float]:
        """What to send for a move to which there is no objection."""
        if self._readings.limits or self._readings.endless:
            predicted = self._within_limits(state, predicted) + self._turns
        numbers = predicted.tolist()
        return dict(zip(self._readings.names, numbers, strict=True)) if self._by_name else numbers

    def _within_limits(self, state: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        low, high = self._limits
        return np.clip(predicted, np.minimum(low, state), np.maximum(high, state))

    def _change(self, a: np.ndarray, b: np.ndarray, strides: float) -> str | None:
        """Describes the first number that changes by more than so many strides."""
        for n in np.flatnonzero(np.abs(b.astype(float) - a) > strides * self._strides).tolist():
            was, now = a[n] + self._turns[n], b[n] + self._turns[n]
            return (
                f"{self._readings.names[n]} went from {was:.4g} to {now:.4g}, "
                f"but one move changes it by at most {self._strides[n]:.4g}"
            )
        return None


def limits_of(readings: Readings) -> dict[str, dict[str, Any]]:
    """What a robot's `start_run` is given. It is plain JSON, so what is infinite is left out."""
    joints = {}
    for name in (*readings.names, *readings.held):
        low, high = readings.limits.get(name, (-math.inf, math.inf))
        stride, speed = (each.get(name, math.inf) for each in (readings.strides, readings.speeds))
        numbers = {"stride": stride, "speed": speed, "low": low, "high": high}
        numbers["resolution"] = readings.resolutions.get(name, math.inf)
        joints[name] = {key: float(n) for key, n in numbers.items() if math.isfinite(n)}
        if name in readings.endless:
            joints[name]["endless"] = True
    return joints
