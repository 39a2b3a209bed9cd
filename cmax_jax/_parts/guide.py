"""Values whose heuristic is worked out again from what the agent has learnt."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Lesson, Targets, Values
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.lanes import replaced_if
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Flag, PyTree, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._parts.table_values import TableValues

_WORK = 1024
"""All lanes prepare a guide whenever one has to, so a CPU does best with a single lane."""


class Situation(NamedTuple):
    """What a `Guide` is prepared from.

    Attributes:
        key: A random key.
        state: Where the robot is.
        goal: The memory's goal.
        params: The memory's params.
        barriers: `float[bodies, D, capacity]`, the centres of the agent's `Barriers`, infinite
            where unused. None without that rule.
        belief: What a rule has among its findings as `belief`, or None.
    """

    key: jax.Array
    state: State
    goal: PyTree
    params: PyTree
    barriers: jax.Array | None
    belief: PyTree


@saved_as("", "guide/prepared", "guide/fresh", "guide/lowest", "guide/idle")
class Guidance(NamedTuple):
    """The store of the values inside, what was prepared, and how well it serves."""

    values: PyTree
    prepared: PyTree
    fresh: jax.Array
    lowest: jax.Array  # the heuristic of the best state so far
    idle: jax.Array  # searches since then


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guide(Values):
    """Other values, with a heuristic that needs preparing, such as a distance field.

    It is prepared before the first search of a task, after each wrong move, and when the robot
    stalls. A short search can then follow a long way round what has been found.

    Attributes:
        prepare: `(Situation) -> pytree`, of shapes that never change.
        heuristic: `(prepared, goal, state) -> float`.
        patience: After so many searches in which the heuristic reached no new low, it is prepared
            again with another key. Never, if omitted.
        values: What improves on that heuristic. An exact table if omitted.
        outdated: `(belief) -> bool`, asked after a wrong move. If false, what was prepared stays.
    """

    prepare: Callable[[Situation], PyTree]
    heuristic: Callable[[Any, PyTree, State], ArrayLike]
    patience: int | None = None
    values: Values = dataclasses.field(default_factory=TableValues)
    outdated: Callable[[PyTree], ArrayLike] = lambda belief: True
    work = _WORK

    def __post_init__(self) -> None:
        checks.check_function("prepare", self.prepare)
        checks.check_function("heuristic", self.heuristic)
        checks.check_function("outdated", self.outdated)
        checks.check_instance("values", self.values, Values)
        if self.patience is not None:
            checks.check_count("patience", self.patience)
        # Traced once, although init needs its shapes and a search its values.
        prepared = jax.jit(lambda now: trees.as_arrays("prepare's result", self.prepare(now)))
        vars(self).update(
            _prepare=prepared,
            needs_replay=self.values.needs_replay,
            sees_goal=self.values.sees_goal,
        )

    def init(self, context: Context, start: State) -> Guidance:
        """Nothing is prepared."""
        blank = trees.zeros(jax.eval_shape(lambda: self._prepared(context, start)))
        unused = jnp.bool_(False), jnp.full((), jnp.inf, float), jnp.int32(0)
        return Guidance(self.values.init(context, start), blank, *unused)

    def refresh(self, store: Guidance, context: Context, state: State) -> Guidance:
        """Prepares the heuristic if that is due."""
        stalled = self.patience is not None and store.idle >= self.patience
        due = context.active & (~store.fresh | stalled)
        prepared = replaced_if(due, lambda: self._prepared(context, state), store.prepared)
        store = store._replace(prepared=prepared, fresh=store.fresh | due)
        if self.patience is not None:
            here = self._heuristic(store, context.goal, state)
            lower = due | (context.active & (here < store.lowest))
            idle = jnp.where(lower, 0, store.idle + context.active.astype(jnp.int32))
            store = store._replace(lowest=jnp.where(lower, here, store.lowest), idle=idle)
        return store._replace(values=self.values.refresh(*self._inside(store, context), state))

    def estimate(self, store: Guidance, context: Context, state: State) -> ArrayLike | Wide:
        """As the values inside have it."""
        return self.values.estimate(*self._inside(store, context), state)

    def improve(self, store: Guidance, context: Context, targets: Targets) -> tuple[Guidance, Flag]:
        """As the values inside do."""
        values, full = self.values.improve(*self._inside(store, context), targets)
        return store._replace(values=values), full

    def learn(self, store: Guidance, context: Context, lesson: Lesson) -> Guidance:
        """After a wrong move or the last of a task, the next search prepares it again."""
        news = lesson.wrong & self.outdated(context.findings.get("belief"))
        fresh = store.fresh & ~(news | (context.active & lesson.ended))
        values = self.values.learn(*self._inside(store, context), lesson)
        return store._replace(values=values, fresh=fresh)

    def findings(self, store: Guidance) -> dict[str, PyTree]:
        """What was prepared, as `guide`."""
        return self.values.findings(store.values) | {"guide": store.prepared}

    def _prepared(self, context: Context, state: State) -> PyTree:
        found = (context.findings.get(name) for name in ("barriers", "belief"))
        now = Situation(context.key, state, context.goal, context.params, *found)
        return vars(self)["_prepare"](now)

    def _heuristic(self, store: Guidance, goal: PyTree, state: State) -> jax.Array:
        value = self.heuristic(store.prepared, goal, state)
        return checks.checked_scalar("the guide's heuristic", value, float)

    def _inside(self, store: Guidance, context: Context) -> tuple[PyTree, Context]:
        """The store of the values inside, and a context whose model has the guide's heuristic."""

        def heuristic(goal: PyTree, state: State) -> jax.Array:
            own = context.model.heuristic(goal, state)
            guided = context.faded(self._heuristic(store, goal, state), own)
            return jnp.asarray(guided) if context.searching else jnp.where(store.fresh, guided, own)

        return store.values, context._replace(model=context.model.with_heuristic(heuristic))
