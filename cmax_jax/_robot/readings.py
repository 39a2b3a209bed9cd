"""Between what a robot reports and a state."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cmax_jax._arrays.types import PyTree


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Readings:
    """What a sane reading of a robot whose state is a vector looks like. Any other is a fault.

    Attributes:
        names: One for each number. A robot may then report a dict, in any order and with others.
        low: The least that each may be, with whatever slack the sensor needs.
        high: The most.
        unit: Said in the message of a fault.
        held: For numbers outside the state that the model takes to be fixed: the least and the most
            that they may be, if a dict reports them.
        held_advice: Added to the message when held numbers are out of place. `{held}` in it
            becomes where they are, as `NAME=POSITION` with spaces between.
        endless: The names, in the state or held, of angles that repeat every 2π.
        speeds: The top speed of each number, in its unit a second, where it is known.
        strides: The most that one move of the model changes each number, where it is known.
        limits: The least and the most that a target may be. A robot that is already outside them
            may stay there or move back.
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

    def __post_init__(self) -> None:
        if not len({*self.names}) == len(self.names) == len(self.low) == len(self.high):
            raise ValueError("names must be distinct, with a low and a high for each")

    def state(self, reading: Any, like: PyTree) -> PyTree:
        """A reading as a state like `like`, or a `ValueError` that says what is wrong with it."""
        bounds = dict(zip(self.names, zip(self.low, self.high, strict=True), strict=True))
        others = {}
        if isinstance(reading, Mapping):
            if missing := [name for name in self.names if name not in reading]:
                has = ", ".join(map(str, reading))
                raise ValueError(
                    f"the robot's state has no {', '.join(missing)}; it has {has:.200}"
                )
            others = {name: reading[name] for name in self.held if name in reading}
            reading = [reading[name] for name in self.names]
        state = from_json(reading, like, "the robot's state")
        for name, value in (dict(zip(self.names, state.tolist(), strict=True)) | others).items():
            low, high = bounds.get(name) or self.held[name]
            if not low <= from_json(value, np.zeros(()), name) <= high:
                unit = f" ({self.unit})" if self.unit else ""
                raise ValueError(
                    f"the robot reports {name} = {value:.4g}, but the model has it from {low:.4g} "
                    f"to {high:.4g}{unit}: check the unit, the order and the model's limits"
                )
        return state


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
