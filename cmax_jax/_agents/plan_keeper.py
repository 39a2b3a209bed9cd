"""Following a finished plan instead of searching again at every step.

Once a search has reached the goal, later ones can only find equally good paths until something is
learnt. For a large K that repeated work is nearly all of a trial's time.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.algorithm2_planner import PLAN_SHOWN, Learnt, Planner
from cmax_jax._agents.history import Move, Verdicts
from cmax_jax._agents.policy import ActInfo, Context, ObserveInfo
from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.lanes import update_if_any
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import State
from cmax_jax._search.closed_list import backtrack
from cmax_jax._search.status import Status


@saved_as("states", "actions", "values", "position", "usable")
class Route(NamedTuple):
    """The latest plan, and how far along it the robot is."""

    states: State  # [K + 1], from the root onwards
    actions: jax.Array  # int32[K]
    values: jax.Array  # float[K]: the cost-to-go before each action
    position: jax.Array
    usable: jax.Array  # how many of the actions may be taken without a new search


@saved_as("", "route")
class Kept(NamedTuple):
    """What the planner knows, and its plan."""

    learnt: Learnt
    route: Route


@dataclasses.dataclass(frozen=True, eq=False)
class PlanKeeper:
    """A planner that searches only when it has no plan that reaches the goal."""

    planner: Planner

    def __getattr__(self, name: str) -> Any:
        """The model, the judge and the settings are the planner's."""
        return getattr(object.__getattribute__(self, "planner"), name)

    def init(self, context: Context, start: State) -> Kept:
        """The planner's stores, and no plan."""
        length, zero = self.planner.expansions, jnp.int32(0)
        actions, values = jnp.zeros(length, jnp.int32), jnp.zeros(length, float)
        route = Route(trees.zeros(start, length + 1), actions, values, zero, zero)
        return Kept(self.planner.init(context, start), route)

    def act(self, known: Kept, context: Context, state: State) -> tuple[jax.Array, Kept, ActInfo]:
        """The plan's next action, after a search if the robot is not on a usable plan."""
        learnt, route = known
        before = learnt.transitions.simulated
        expected = trees.take(route.states, route.position)
        on_route = trees.same_key(self.model.key(expected), self.model.key(state))
        needed = context.active & ~(on_route & (route.position < route.usable))

        def replan(carry: tuple[jax.Array, Learnt, Route]) -> tuple[jax.Array, Learnt, Route]:
            status, learnt, route = carry
            learnt, found, info = self.planner.decide(
                learnt, context._replace(active=needed), state
            )
            path, moves = backtrack(
                found.closed, found.best, len(route.actions), self.planner.budget
            )
            rest = wide.subtract(trees.repeat(found.value, len(route.actions)), path.g).high
            complete = found.best.vertex.terminal & (info.status == Status.RUNNING)
            fresh = Route(
                states=jax.tree.map(
                    lambda a, b: jnp.concatenate([a[None], b]), state, path.vertex.state
                ),
                actions=path.action,
                values=jnp.append(info.value, jnp.where(complete, rest[:-1], info.value)),
                position=jnp.int32(0),
                usable=jnp.where(complete, moves, 0),
            )
            status, route = trees.select(needed, (info.status, fresh), (status, route))
            return status, learnt, route

        status = jnp.int32(Status.RUNNING)
        status, learnt, route = update_if_any(needed, replan, (status, learnt, route))
        action, value = trees.take((route.actions, route.values), route.position)
        ahead = jnp.arange(1, 1 + min(len(route.actions), PLAN_SHOWN), dtype=jnp.int32)
        transitions, predicted = self.planner.successors.predict(
            self.model,
            learnt.transitions,
            context.params,
            state,
            jnp.maximum(action, 0),
            context.active,
        )
        plan = trees.take(route.states, route.position + ahead)
        if self.model.proposals:
            predicted = trees.select(action < self.model.num_fixed, predicted, trees.take(plan, 0))
        info = ActInfo(status, value, plan, predicted, transitions.simulated - before)
        return action, Kept(learnt._replace(transitions=transitions), route), info

    def observe(self, known: Kept, context: Context, move: Move) -> tuple[Kept, ObserveInfo]:
        """Learns as the planner does. A wrong move discards the plan."""
        learnt, info = self.planner.observe(known.learnt, context, move)
        route = known.route._replace(
            position=known.route.position + context.active.astype(jnp.int32),
            usable=jnp.where(info.wrong, 0, known.route.usable),
        )
        return Kept(learnt, route), info

    def retarget(self, known: Kept, context: Context, start: State, news: Verdicts | None) -> Kept:
        """As the planner does, and discards the plan."""
        route = jax.tree.map(jnp.zeros_like, known.route)
        return Kept(self.planner.retarget(known.learnt, context, start, news), route)

    def is_wrong(self, known: Kept, context: Context, state: State) -> jax.Array:
        """As the planner has it."""
        return self.planner.is_wrong(known.learnt, context, state)

    def value(self, known: Kept, context: Context, state: State) -> jax.Array:
        """As the planner has it."""
        return self.planner.value(known.learnt, context, state)
