"""Adaptive CMAX++: CMAX's caution at first, and CMAX++'s optimality as a task is repeated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.algorithm2_planner import Learnt, Planner
from cmax_jax._agents.history import Move, Verdicts
from cmax_jax._agents.policy import ActInfo, Context, ObserveInfo
from cmax_jax._arrays import trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Scalar, State
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.status import Status, first_status


@saved_as("cautious", "bold", "slack")
class Both(NamedTuple):
    """What the two planners know, and the present β."""

    cautious: Learnt
    bold: Learnt
    slack: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive:
    """Takes the cautious action while its value is at most 1 + β times the bold one's."""

    cautious: Planner
    bold: Planner
    slack: Scalar
    decay: Scalar
    make_room = forgives = False

    @property
    def model(self) -> CheckedModel:
        """The model of both planners."""
        return self.bold.model

    @property
    def work(self) -> int:
        """That of both planners."""
        return self.cautious.work + self.bold.work

    def differ_for(self, learnt: Any) -> Callable[[State, State], jax.Array]:
        """Whether a prediction counts as wrong."""
        return self.bold.differ

    def init(self, context: Context, start: State) -> Both:
        """Separate values, and the first β."""
        stores = (planner.init(context, start) for planner in (self.cautious, self.bold))
        return Both(next(stores), next(stores), jnp.asarray(self.slack, float))

    def act(self, known: Both, context: Context, state: State) -> tuple[jax.Array, Both, ActInfo]:
        """Runs both searches."""
        safe_action, cautious, safe = self.cautious.act(known.cautious, context, state)
        action, bold, info = self.bold.act(known.bold, context, state)
        simulated = safe.simulated + info.simulated
        in_trouble = (safe.status == Status.MEMORY_FULL) | (safe.status == Status.NON_FINITE)
        good_enough = (safe.status == Status.RUNNING) & (
            safe.value <= (1 + known.slack) * info.value
        )
        prefer = in_trouble | (good_enough & (info.status == Status.RUNNING))
        action, info = trees.select(prefer, (safe_action, safe), (action, info))
        return (
            action,
            Both(cautious, bold, known.slack),
            dataclasses.replace(info, simulated=simulated),
        )

    def observe(self, known: Both, context: Context, move: Move) -> tuple[Both, ObserveInfo]:
        """Both learn. Reaching the goal ends a repetition, and shrinks β."""
        cautious, safe = self.cautious.observe(known.cautious, context, move)
        bold, info = self.bold.observe(known.bold, context, move._replace(predicted=safe.predicted))
        arrived = context.active & self.model.is_goal(context.goal, move.next_state)
        arrived &= ~jnp.asarray(move.failed)
        info = dataclasses.replace(
            info,
            status=first_status((safe.status != Status.RUNNING, safe.status), (True, info.status)),
            simulated=safe.simulated + info.simulated,
        )
        return Both(cautious, bold, known.slack * jnp.where(arrived, self.decay, 1)), info

    def retarget(self, known: Both, context: Context, start: State, news: Verdicts | None) -> Both:
        """A new task begins with the first β again."""
        cautious = self.cautious.retarget(known.cautious, context, start, news)
        bold = self.bold.retarget(known.bold, context, start, news)
        return Both(cautious, bold, jnp.asarray(self.slack, float))

    def is_wrong(self, known: Both, context: Context, state: State) -> jax.Array:
        """Both have seen the same moves."""
        return self.cautious.is_wrong(known.cautious, context, state)

    def value(self, known: Both, context: Context, state: State) -> jax.Array:
        """That of the planner whose values it would trust."""
        safe = self.cautious.value(known.cautious, context, state)
        bold = self.bold.value(known.bold, context, state)
        return jnp.where(safe <= (1 + known.slack) * bold, safe, bold)
