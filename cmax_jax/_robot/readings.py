"""Between what a robot reports and a state."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cmax_jax._arrays.types import PyTree


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Readings:
    """What a robot whose state is a vector may report, and how it may move. All else is a fault.

    Attributes:
        names: One for each number. A robot may then report a dict, in any order and with others.
        low: The least that each may read, with whatever slack the sensor needs.
        high: The most. Neither applies to an endless angle.
        unit: Said in the message of a fault.
        held: For numbers outside the state that the model takes to be fixed: the least and the most
            that they may be, if a dict reports them.
        held_advice: Ends the message when held numbers are out of place. Where they are is
            given as `NAME=POSITION`, in place of `{held}` in the advice, or else before it.
        endless: The names, in the state or held, of angles that repeat every 2π.
        speeds: The top speed of each number, in its unit a second, where it is known.
        strides: The most that one move of the model changes each number, where it is known.
        limits: The least and the most that a target may be. A robot that is already outside them
            may stay there or move back.
        start_warning: Given the first state of a run, returns a warning for the user, or None.
        resolutions: For a model whose moves change many numbers at once: the least change in each
            that the robot must not take for noise.
        contact: Given what a robot's `move` returned, and the state after it, returns that in the
            form of the model's `no_contact`.
    """

    names: Sequence[str]
    low: Sequence[float]
    high: Sequence[float]
    unit: str = ""
    held: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    held_advice: str = ""
    endless: Collection[str] = ()
    speeds: Mapping[str, float] = dataclasses.field(default_factory=dict)
    strides: Mapping[str, float] = dataclasses.field(default_factory=dict)
    limits: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    start_warning: Callable[[np.ndarray], str | None] | None = None
    resolutions: Mapping[str, float] = dataclasses.field(default_factory=dict)
    contact: Callable[[Any, np.ndarray], PyTree] | None = None

    def __post_init__(self) -> None:
        if not len({*self.names}) == len(self.names) == len(self.low) == len(self.high):
            raise ValueError("names must be distinct, with a low and a high for each")
        for field in ("endless", "speeds", "strides", "limits", "resolutions"):
            if unknown := {*getattr(self, field)} - {*self.names, *self.held}:
                raise ValueError(f"{field} has {min(unknown)!r}, which is not in names or held")
        for field in ("speeds", "strides", "resolutions"):
            for name, value in getattr(self, field).items():
                if not value > 0:
                    raise ValueError(f"{field}[{name!r}] must be positive, got {value}")
        for name, (low, high) in self.limits.items():
            if not low <= high:
                raise ValueError(f"limits[{name!r}] must be (least, most), got {low, high}")

    def state(self, reading: Any, like: PyTree) -> PyTree:
        """A reading as a state like `like`, or a `ValueError` that says what is wrong with it.

        An endless angle is shifted by whole turns to be nearest its value in `like`.
        """
        return checked(self, reading, like)[0]


def checked(readings: Readings, reading: Any, like: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """The state, and the whole turns in radians that were taken off the reading to make it."""
    names, what, held = readings.names, "the robot's state", {}
    if isinstance(reading, Mapping):
        if missing := [name for name in names if name not in reading]:
            has = ", ".join(map(str, reading))
            raise ValueError(f"{what} has no {', '.join(missing)}; it has {has:.200}")
        held = {name: reading[name] for name in readings.held if name in reading}
        reading = [reading[name] for name in names]
    turns = np.zeros(len(names))
    if any(endless := [name in readings.endless for name in names]):
        exact = from_json(reading, turns, what)  # float32 is too coarse after many turns
        turns = np.where(endless, math.tau * np.round((exact - np.asarray(like)) / math.tau), 0)
        reading = exact - turns
    state = from_json(reading, like, what)
    for name, at, low, high in zip(names, state.tolist(), readings.low, readings.high, strict=True):
        if name not in readings.endless and not low <= at <= high:
            raise ValueError(
                f"the robot reports {_outside(readings, name, at, low, high)}: "
                "check the unit, the order and the model's limits"
            )
    _check_held(readings, held)
    return state, turns


def _check_held(readings: Readings, reported: Mapping[str, Any]) -> None:
    displaced = {}
    for name, value in reported.items():
        at, (low, high) = float(from_json(value, np.zeros(()), name)), readings.held[name]
        if name in readings.endless:
            at = (low + high) / 2 + math.remainder(at - (low + high) / 2, math.tau)
        if not low <= at <= high:
            displaced[name] = at
    if displaced:
        each = (_outside(readings, n, at, *readings.held[n]) for n, at in displaced.items())
        places = " ".join(f"{name}={at:.4g}" for name, at in displaced.items())
        advice = readings.held_advice
        advice = advice if "{held}" in advice else f"They are at {{held}}. {advice}".strip()
        raise ValueError(
            f"joints that the model holds still are out of place: the robot reports "
            f"{'; '.join(each)}. {advice.replace('{held}', places)}"
        )


def _outside(readings: Readings, name: str, at: float, low: float, high: float) -> str:
    unit = f" ({readings.unit})" if readings.unit else ""
    return f"{name} = {at:.4g}, but the model has it from {low:.4g} to {high:.4g}{unit}"


def from_json(reading: Any, like: PyTree, name: str = "the value") -> PyTree:
    """Nested lists, dicts or arrays as a tree of finite arrays like `like`.

    Raises:
        ValueError: Calling it `name`, if it has another shape or is not finite.
    """
    if like is None:
        return None
    if isinstance(like, Mapping):
        if not isinstance(reading, Mapping) or reading.keys() != like.keys():
            raise ValueError(f"{name} must have the keys {', '.join(like)}, got {reading!r:.80}")
        return {key: from_json(reading[key], like[key], f"{name}[{key!r}]") for key in like}
    children, structure = jax.tree.flatten(like, is_leaf=lambda node: node is not like)
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(like)):
        if not isinstance(reading, list | tuple):
            reading = jax.tree.leaves(reading, is_leaf=lambda node: node is not reading)
        if len(reading) != len(children):
            raise ValueError(f"{name} must have {len(children)} parts, got {reading!r:.80}")
        pairs = enumerate(zip(reading, children, strict=True))
        return jax.tree.unflatten(
            structure, [from_json(a, b, f"{name}[{i}]") for i, (a, b) in pairs]
        )
    return _array(name, reading, like)


def _array(name: str, reading: Any, like: Any) -> np.ndarray:
    try:
        numbers = np.asarray(reading)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "biuf" or numbers.shape != like.shape:
        raise ValueError(f"{name} must be numbers of shape {like.shape}, got {reading!r:.80}")
    with np.errstate(all="ignore"):
        converted = numbers.astype(like.dtype)
    if not (np.isfinite(numbers).all() and np.isfinite(converted).all()):
        raise ValueError(f"{name} is not finite: {reading!r:.80}")
    if converted.dtype.kind != "f" and (converted != numbers).any():
        raise ValueError(f"{name} must fit {like.dtype} exactly, got {reading!r:.80}")
    return converted


def to_json(tree: PyTree) -> Any:
    """Arrays as nested lists, which `from_json` turns back."""
    if tree is None:
        return None
    if isinstance(tree, Mapping):
        return {str(key): to_json(value) for key, value in tree.items()}
    if isinstance(tree, jax.Array | np.ndarray | np.generic | int | float):
        return np.asarray(tree).tolist()
    return [to_json(child) for child in jax.tree.leaves(tree, is_leaf=lambda x: x is not tree)]
