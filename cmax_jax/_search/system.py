"""A model whose states and controls are continuous."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from cmax_jax._arrays import checks
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._search.model import CheckedModel, Model

MAX_CONTROLS = 256
"""The most fixed controls, and the most extremes of a box."""


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """All the controls from `low` to `high`. The two are broadcast together, and may be traced.

    >>> Box(-1.0, [1.0, 0.5]).low.tolist()
    [-1.0, -1.0]
    """

    low: Any
    high: Any

    def __post_init__(self) -> None:
        xp = _array_module((self.low, self.high))
        try:
            low, high = xp.broadcast_arrays(*(xp.asarray(x, float) for x in (self.low, self.high)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"low and high must be arrays of one shape: {error}") from error
        if not 1 <= low.size < MAX_CONTROLS // 2:
            raise ValueError(f"a control has 1 to {MAX_CONTROLS // 2 - 1} numbers, got {low.size}")
        if xp is np and not (np.isfinite([low, high]).all() and (low <= high).all()):
            raise ValueError(f"a Box must be finite with low <= high, got {low} and {high}")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """What `continuous` plans with. Every function is written for one state, which is any pytree.

    Attributes:
        step: `(params, state, control) -> next state`.
        is_goal: `(goal, state) -> bool`.
        heuristic: `(goal, state) -> float`, how far the goal is, in any unit.
        controls: A `Box`, or an array with one fixed control in each row.
        cost: `(params, state, control) -> float`, positive, in any unit; 1 if omitted. `inf` means
            that the control is not available in that state.
        angles: The coordinates that are angles in radians, so that a whole turn changes nothing.
            Give their indices, or a pytree like the state with `True` for each.
    """

    step: Callable[[PyTree, State, jax.Array], State]
    is_goal: Callable[[PyTree, State], ArrayLike]
    heuristic: Callable[[PyTree, State], ArrayLike]
    controls: Any
    cost: Callable[[PyTree, State, jax.Array], ArrayLike] | None = None
    angles: PyTree = ()
    num_states = proposals = no_contact = None  # a `Model` may have these, and a system never does

    def __post_init__(self) -> None:
        for name in ("step", "is_goal", "heuristic", *["cost"] * (self.cost is not None)):
            checks.check_function(name, getattr(self, name))
        if isinstance(self.controls, Box):
            return
        try:
            rows = _array_module(self.controls).asarray(self.controls)
        except (TypeError, ValueError):
            rows = np.zeros(())
        if rows.dtype.kind not in "iuf" or not rows.ndim or not rows.size:
            raise TypeError(
                f"controls must be a Box, or an array with a row each, got {self.controls!r:.80}"
            )
        if len(rows) > MAX_CONTROLS:
            raise ValueError(f"controls has {len(rows)} rows, over {MAX_CONTROLS}: give a Box")
        if isinstance(rows, np.ndarray) and not np.isfinite(rows).all():
            raise ValueError("controls must be finite")
        object.__setattr__(self, "controls", rows)


class CheckedSystem(CheckedModel):
    """A system as the library's loops see it. `step` and `cost` take a control for an action.

    Its fixed actions are the fixed controls, or the extremes of the box.
    """

    def __init__(self, system: System) -> None:
        checks.check_instance("system", system, System)
        self.system, self.box = (
            system,
            system.controls if isinstance(system.controls, Box) else None,
        )
        self._shares = _extremes(self.box.low.size) if self.box else None
        count = len(system.controls if self._shares is None else self._shares)
        functions: Any = system.step, system.is_goal, system.heuristic, system.cost
        super().__init__(Model(count, *functions))

    @property
    def controls(self) -> jax.Array:
        """`[num_fixed, ...]`."""
        if self.box is None or self._shares is None:
            return jnp.asarray(self.system.controls)
        shares = self._shares.reshape(-1, *self.box.low.shape)
        low, high = (jnp.asarray(bound, float)[None] for bound in (self.box.low, self.box.high))
        return jnp.where(shares < 0, low, jnp.where(shares > 0, high, self.no_control[None]))

    @property
    def no_control(self) -> jax.Array:
        """Zero if that lies inside the box and otherwise its middle, or the first fixed control."""
        if self.box is None:
            return self.controls[0]
        low, high = jnp.asarray(self.box.low, float), jnp.asarray(self.box.high, float)
        return jnp.where((low < 0) & (high > 0), 0, (low + high) / 2)

    def each_action(self, function: Callable[..., Any], params: PyTree, state: State) -> Any:
        """`step` or `cost` for all fixed controls, along a leading axis."""
        return jax.vmap(functools.partial(function, params, state))(self.controls)

    def angle_mask(self, state: State) -> np.ndarray:
        """Which of a state's numbers are angles."""
        given, sizes = self.system.angles, [leaf.size for leaf in jax.tree.leaves(state)]
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(given)]
        if any(leaf.dtype == bool for leaf in leaves):
            return np.asarray(per_coordinate("angles", given, state, np), bool)
        indices = np.concatenate([np.zeros(0, int), *map(np.ravel, leaves)])
        if indices.dtype.kind not in "iu" or not (np.abs(indices + 0.5) < sum(sizes)).all():
            raise ValueError(
                f"angles must be indices among the state's {sum(sizes)} numbers, or a pytree of "
                f"booleans like the state; got {given!r:.80}"
            )
        return np.isin(np.arange(sum(sizes)), indices % sum(sizes))


def per_coordinate(name: str, given: PyTree, state: State, xp: Any = jnp) -> Any:
    """A vector over a state's numbers, from one number, such a vector, or a pytree like it."""
    structure: Any = jax.tree.structure(state)
    leaves = jax.tree.leaves(state)
    size = sum(leaf.size for leaf in leaves)
    try:
        try:
            parts = zip(structure.flatten_up_to(given), leaves, strict=True)
            spread = [xp.broadcast_to(xp.asarray(part), leaf.shape).ravel() for part, leaf in parts]
            return xp.concatenate(spread)
        except (TypeError, ValueError):
            return xp.broadcast_to(xp.asarray(given, float), (size,))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be like the state, or have its {size} numbers; got {given!r:.80}"
        ) from error


def _extremes(size: int) -> np.ndarray:
    """Rows of -1, 0 and 1: all of them if they are few, or else the axes and eight corners."""
    if size <= 2:
        return np.array([*itertools.product((0, 1, -1), repeat=size)])
    corners = np.array([*itertools.product((1, -1), repeat=3)])[:, np.arange(size) % 3]
    return np.vstack([np.zeros(size), np.eye(size), -np.eye(size), corners])


def _array_module(tree: Any) -> Any:
    """NumPy unless something is traced, so that describing a system starts no backend."""
    return jnp if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree)) else np
