"""A heuristic that is worked out again from what the agent has learnt."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.parts import Situation
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.lanes import update_if_any
from cmax_jax._arrays.types import PyTree, State


class Guidance(NamedTuple):
    """What was prepared, and how well it serves."""

    prepared: PyTree
    fresh: jax.Array
    lowest: jax.Array  # the heuristic of the best state so far
    idle: jax.Array  # searches since then


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guide:
    """Replaces the model's heuristic by one that needs preparing, such as a distance field.

    It is prepared before the first search of a task, after each wrong move, and when the robot
    stalls. A short search can then follow a long way round what has been found.

    Attributes:
        prepare: `(Situation) -> pytree`, of shapes that never change.
        heuristic: `(prepared, goal, state) -> float`.
        patience: After so many searches in which the heuristic reached no new low, it is prepared
            again with another key. Never, if omitted.
    """

    prepare: Callable[[Situation], PyTree]
    heuristic: Callable[[Any, PyTree, State], ArrayLike]
    patience: int | None = None

    def __post_init__(self) -> None:
        checks.check_function("prepare", self.prepare)
        checks.check_function("heuristic", self.heuristic)
        if self.patience is not None:
            checks.check_count("patience", self.patience)
        # Traced once, although init needs its shapes and a search its values.
        object.__setattr__(self, "_prepare", jax.jit(self._checked))

    def init(self, situation: Situation) -> Guidance:
        """Nothing is prepared."""
        blank = trees.zeros(jax.eval_shape(vars(self)["_prepare"], situation))
        return Guidance(blank, jnp.bool_(False), jnp.full((), jnp.inf, float), jnp.int32(0))

    def refresh(self, store: Guidance, situation: Situation, active: jax.Array) -> Guidance:
        """The store for a search from the situation's state."""
        due = (
            ~store.fresh if self.patience is None else ~store.fresh | (store.idle >= self.patience)
        )
        due &= active
        prepared = update_if_any(
            due,
            lambda old: trees.select(due, vars(self)["_prepare"](situation), old),
            store.prepared,
        )
        store = store._replace(prepared=prepared, fresh=store.fresh | due)
        if self.patience is None:
            return store
        here = self.estimate(store, situation.goal, situation.state)
        lower = due | (active & (here < store.lowest))
        idle = jnp.where(lower, 0, store.idle + active.astype(jnp.int32))
        return store._replace(lowest=jnp.where(lower, here, store.lowest), idle=idle)

    def outdate(self, store: Guidance, when: jax.Array) -> Guidance:
        """Has the next search prepare it again."""
        return store._replace(fresh=store.fresh & ~when)

    def estimate(self, store: Guidance, goal: PyTree, state: State) -> jax.Array:
        """The heuristic of one state."""
        value = self.heuristic(store.prepared, goal, state)
        return checks.checked_scalar("the guide's heuristic", value, float)

    def _checked(self, situation: Situation) -> PyTree:
        return trees.as_arrays("prepare's result", self.prepare(situation))
