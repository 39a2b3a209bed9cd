"""Whether a joint is free, follows another or is held, by its file and by the user's flags."""

import itertools
import math

import mujoco
import numpy as np
from numpy.polynomial import Polynomial

from cmax_domains._robots.description import BALL, FREE, HINGE, SLIDE, Description
from cmax_domains._robots.reader import Choices, assignments

_UNLIMITED = -math.inf, math.inf
_WAY_OUT = "hold it with --hold {0}=POSITION, or bound it with --limit {0}=LOW,HIGH"


class Roles:
    """What the file and the user say of each joint."""

    def __init__(
        self, described: Description, model: mujoco.MjModel, choices: Choices, soft: bool = True
    ) -> None:
        """Without `soft`, a joint's limits are its mechanical ones."""
        self._described, self._model, self.notes = described, model, list(described.ignored)
        self._ranges = described.limits | (described.soft_limits if soft else {})
        self._holds = self._numbers("hold", assignments("hold", choices.hold, bare=True), (0, 1))
        self._bounds = self._numbers("limit", assignments("limit", choices.limit), (2,))

    def source(
        self, joint: int, strict: bool = True, seen: tuple[int, ...] = ()
    ) -> tuple[int | None, Polynomial]:
        """The free joint that a joint follows, which may be itself, and how. None if it is held."""
        described = self._described
        name = self._model.joint(joint).name
        kind = self._model.jnt_type[joint]
        low, high = self._limits(name)
        if name in self._holds:
            return None, Polynomial(self._holds[name] or [self.resting(joint)])
        problem = None if name in self._bounds else described.unusable.get(name)
        if joint in seen:
            problem = f"{described.path}: joint {name!r} follows itself"
        elif kind == BALL:
            problem = f"{described.path}: joint {name!r} is a ball joint, which cannot be planned"
        if problem and strict:
            way_out = "hold it with --hold {0}" if kind == BALL else _WAY_OUT
            raise ValueError(f"{problem}: {way_out.format(name)}")
        if not problem and (coupling := described.couplings.get(name)):
            if coupling.leader is None:
                return None, Polynomial([coupling.position(0)])
            leader, inner = self.source(
                self._model.joint(coupling.leader).id, strict, (*seen, joint)
            )
            return leader, coupling.position(inner)
        mobile = kind == FREE or (name in described.base_joints and name not in self._bounds)
        if not (problem or mobile or high - low < 1e-12):
            return joint, Polynomial([0, 1])
        if strict:
            why = "is a mobile base, and is" if mobile else "has equal limits, so it is"
            where = "where it stands" if mobile else f"at {low:g}"
            self.notes.append(f"joint {name!r} {why} held {where}")
        return None, Polynomial([self.resting(joint)])

    def resting(self, joint: int, planned: bool = False) -> float:
        """Its reference position or, if it is not planned, the keyframe's; within its limits."""
        found = self._model.joint(joint)
        position = found.qpos0 if planned else self._described.posture.get(found.name, found.qpos0)
        return float(np.clip(position[0], *self._limits(found.name)))

    def range_of(
        self, joint: int, sources: dict[int, tuple[int | None, Polynomial]]
    ) -> tuple[float, float]:
        """A planned joint's limits, less what would take a follower past its own."""
        name = self._model.joint(joint).name
        low, high = self._limits(name)
        for follower, (leader, position) in sources.items():
            if leader != joint or follower == joint:
                continue
            other = self._model.joint(follower).name
            near = self.resting(joint, planned=True)
            allowed = _within(position, self._limits(other), low, high, near)
            if allowed is None:
                self.notes.append(
                    f"the limits of {other!r} leave {name!r} no room, and are ignored"
                )
                continue
            if not np.allclose(allowed, (low, high), atol=1e-3):
                self.notes.append(
                    f"{other!r} keeps {name!r} from {allowed[0]:.3g} to {allowed[1]:.3g}"
                )
            low, high = allowed
        if self._model.jnt_type[joint] == SLIDE and not math.isfinite(high - low):
            raise ValueError(
                f"{self._described.path}: joint {name!r} is a slide without limits: "
                + _WAY_OUT.format(name)
            )
        return low, high

    def _limits(self, name: str) -> tuple[float, float]:
        low, high = self._bounds.get(name) or self._ranges.get(name, _UNLIMITED)
        return low, high

    def _numbers(
        self, flag: str, given: dict[str, str], counts: tuple[int, ...]
    ) -> dict[str, list[float]]:
        names, found = [self._model.joint(n).name for n in range(self._model.njnt)], {}
        for name, text in given.items():
            if name not in names:
                raise ValueError(f"{flag} must name one of {', '.join(names)}; got {name!r}")
            try:
                found[name] = numbers = [float(word) for word in text.replace(",", " ").split()]
            except ValueError:
                numbers = [math.nan]
            if (
                len(numbers) not in counts
                or numbers != sorted(numbers)
                or not np.isfinite(numbers).all()
            ):
                form = "NAME=LOW,HIGH" if flag == "limit" else "NAME or NAME=POSITION"
                raise ValueError(f"{flag} takes {form}, got {text!r} for {name}")
            if numbers and self._model.joint(name).type[0] not in (HINGE, SLIDE):
                raise ValueError(f"{flag} takes numbers for a hinge or a slide, not for {name!r}")
        return found


def _within(
    position: Polynomial, bounds: tuple[float, float], low: float, high: float, near: float
) -> tuple[float, float] | None:
    """The part of `low` to `high`, nearest to `near`, in which `position` is within `bounds`."""
    crossings = [(position - bound).trim().roots() for bound in bounds if math.isfinite(bound)]
    roots = np.concatenate([[], *crossings]).astype(complex)
    cuts = [float(r.real) for r in roots if abs(r.imag) < 1e-9 and low < r.real < high]
    stretches = []
    for a, b in itertools.pairwise(sorted({low, high, *cuts})):
        inside = (max(a, min(b, 0) - 1) + min(b, max(a, 0) + 1)) / 2  # also if an end is infinite
        if b - a > 1e-9 and bounds[0] <= float(position(inside)) <= bounds[1]:
            stretches.append((a, b))
    return min(stretches, key=lambda ends: max(ends[0] - near, near - ends[1]), default=None)
