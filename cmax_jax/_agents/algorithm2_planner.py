"""Algorithm 2: search, move, and respond when the move did not end where the model said.

With hyperspheres for the incorrect set, and `algorithm3_replay` after each move, it is Algorithm 3.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.algorithm3_replay import Replay
from cmax_jax._agents.history import Move, Verdicts
from cmax_jax._agents.parts import (
    NEVER_SAVED,
    SAVED_IF_CHANGED,
    Edges,
    Habits,
    Heuristic,
    Inference,
    Response,
    Situation,
    Surprise,
    Targets,
    Tolerance,
    ValueStore,
)
from cmax_jax._agents.policy import ActInfo, Context, ObserveInfo
from cmax_jax._arrays import trees, wide
from cmax_jax._arrays.lanes import by_columns, while_any
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.algorithm1_search import Lookahead, grow
from cmax_jax._search.budget import Budget
from cmax_jax._search.cache import Successors, Transitions
from cmax_jax._search.closed_list import backtrack
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.nodes import Vertex, describe
from cmax_jax._search.status import Status, first_status
from cmax_jax._search.whole_list import MOST_G

PLAN_SHOWN = 32
_GUIDE_WORK = 1024
"""All lanes prepare a guide whenever one has to, so a CPU does best with a single lane."""


class Learnt(NamedTuple):
    """The store of each part."""

    values: PyTree
    response: PyTree
    replay: PyTree
    transitions: Transitions
    habits: PyTree = None
    noise: PyTree = None
    belief: PyTree = None
    guide: PyTree = None


@dataclasses.dataclass(frozen=True, eq=False)
class Planner:
    """The policy of every agent that searches. Agents differ only in their parts."""

    model: CheckedModel
    expansions: int
    values: ValueStore
    response: Response
    replay: Replay | None
    successors: Successors
    give_up_above: Scalar
    width: int = dataclasses.field(default=1, metadata=SAVED_IF_CHANGED)
    habits: Habits | None = dataclasses.field(default=None, metadata=SAVED_IF_CHANGED)
    noise: Tolerance | None = dataclasses.field(default=None, metadata=SAVED_IF_CHANGED)
    belief: Inference | None = dataclasses.field(default=None, metadata=SAVED_IF_CHANGED)
    guide: Heuristic | None = dataclasses.field(default=None, metadata=SAVED_IF_CHANGED)
    find_barriers: Callable[[PyTree], jax.Array | None] = dataclasses.field(
        default=lambda response: None, metadata=NEVER_SAVED
    )
    dearest_whole_edge: float = dataclasses.field(default=math.inf, metadata=NEVER_SAVED)
    """The dearest edge that its parts make, if they keep whole numbers whole."""

    @property
    def budget(self) -> Budget:
        """What one search may do. A wrong guess of whole numbers costs time, and nothing else."""
        small = self.dearest_whole_edge * self.expansions <= MOST_G and not self.successors.capacity
        return Budget(self.expansions, self.width, small and self.model.has_whole_numbers)

    @property
    def work(self) -> int:
        """The most successors generated in one step, and an allowance for a guide."""
        searches = 1 + (self.replay.updates * self.replay.batch_size if self.replay else 0)
        return searches * self.expansions * self.model.num_actions + _GUIDE_WORK * bool(self.guide)

    def differ(self, a: State, b: State) -> jax.Array:
        """Whether a prediction counts as wrong."""
        return self.response.differ(self.model, a, b)

    def init(self, context: Context, start: State) -> Learnt:
        """What is known before the first move."""
        learnt = Learnt(
            values=self.values.init(self.model, context, start),
            response=self.response.init(self.model, context, start),
            replay=self.replay.init(start) if self.replay else None,
            transitions=self.successors.init(self.model, start),
            habits=self.habits.init(start) if self.habits else None,
            noise=self.noise.init() if self.noise else None,
            belief=self.belief.init(start) if self.belief else None,
        )
        if self.guide:
            learnt = learnt._replace(guide=self.guide.init(self._situation(learnt, context, start)))
        return learnt

    def act(
        self, learnt: Learnt, context: Context, state: State
    ) -> tuple[jax.Array, Learnt, ActInfo]:
        """Searches once from the current state."""
        learnt, found, info = self.decide(learnt, context, state)
        return found.action, learnt, info

    def decide(
        self, learnt: Learnt, context: Context, state: State
    ) -> tuple[Learnt, Lookahead, ActInfo]:
        """`act`, with the whole of the search's result."""
        before = learnt.transitions.simulated
        if self.guide:
            situation = self._situation(learnt, context, state)
            learnt = learnt._replace(
                guide=self.guide.refresh(learnt.guide, situation, context.active)
            )
        goals, roots = trees.repeat((context.goal, state), 1)
        learnt, found, targets, successors = self._look_ahead(learnt, context, goals, roots)
        found, full = trees.take(found, 0), jnp.bool_(False)
        if self.values.is_table:
            values, full = self.values.update(self._guided(learnt), learnt.values, targets)
            learnt = learnt._replace(values=values)
        status = first_status(
            (found.status != Status.RUNNING, found.status),
            (full, Status.MEMORY_FULL),
            (context.active & (found.value.high > self.give_up_above), Status.NO_PATH),
        )
        simulated = learnt.transitions.simulated - before
        path, _ = backtrack(found.closed, found.best, min(self.expansions, PLAN_SHOWN), self.budget)
        plan = path.vertex.state
        predicted = trees.take(successors, (0, found.action))
        return learnt, found, ActInfo(status, found.value.high, plan, predicted, simulated)

    def observe(self, learnt: Learnt, context: Context, move: Move) -> tuple[Learnt, ObserveInfo]:
        """Compares a move with the model, responds, and then replays if Algorithm 3 applies."""
        model, before = self.model, learnt.transitions.simulated
        transitions, predicted = learnt.transitions, move.predicted
        if predicted is None:
            transitions, predicted = self.successors.predict(
                model, transitions, context.params, move.state, move.action, context.active
            )
        broken = ~trees.is_finite(predicted)
        context = context._replace(active=context.active & ~broken)
        move, differs = move._replace(predicted=predicted), self.differ(predicted, move.next_state)
        usual: Scalar = 0.0
        if self.noise:
            noise, usual, unusual = self.noise.judge(learnt.noise, move, context.active)
            learnt, differs = learnt._replace(noise=noise), differs & unusual
        wrong = context.active & (differs | move.failed)
        response, full = self._respond(learnt, context, move, wrong, usual)
        learnt = learnt._replace(response=response, transitions=transitions)
        learnt = self._note(learnt, context, move, wrong)
        status = first_status((broken, Status.NON_FINITE), (full, Status.MEMORY_FULL))
        if self.replay:
            buffer = self.replay.remember(learnt.replay, move.state, context.active)
            learnt, status = self.replay.run(
                buffer, context, self._improve, (learnt._replace(replay=buffer), status)
            )
        return learnt, ObserveInfo(status, wrong, predicted, learnt.transitions.simulated - before)

    def retarget(
        self, learnt: Learnt, context: Context, start: State, news: Verdicts | None
    ) -> Learnt:
        """Keeps what it knows of the world, and the visited states. New params empty the cache."""
        fresh = self.init(context, start)._replace(noise=learnt.noise, belief=learnt.belief)
        if news is None:
            fresh = fresh._replace(response=learnt.response, transitions=learnt.transitions)
        elif not self.response.holds_predictions:
            relearnt, whole = self._relearn(fresh, context, news)
            fresh = fresh._replace(response=trees.select(whole, relearnt, learnt.response))
        return fresh._replace(response=self.response.retarget(fresh.response), replay=learnt.replay)

    def is_wrong(self, learnt: Learnt, state: State) -> jax.Array:
        """Which moves are in the incorrect set."""
        return self.response.is_wrong(self.model, learnt.response, state)

    def value(self, learnt: Learnt, context: Context, state: State) -> jax.Array:
        """V of one state."""
        value = self._vertex(learnt, context.goal, state).value.high
        if self.guide:
            unguided = dataclasses.replace(self, guide=None).value(learnt, context, state)
            return jnp.where(learnt.guide.fresh, value, unguided)
        return value

    def _situation(self, learnt: Learnt, context: Context, state: State) -> Situation:
        barriers = self.find_barriers(learnt.response)
        return Situation(context.key, state, context.goal, context.params, barriers, learnt.belief)

    def _guided(self, learnt: Learnt) -> CheckedModel:
        """The model as the values see it: with the guide's heuristic, if there is one."""
        if self.guide is None:
            return self.model
        model = copy.copy(self.model)
        model.heuristic = functools.partial(self.guide.estimate, learnt.guide)
        return model

    def _note(self, learnt: Learnt, context: Context, move: Move, wrong: jax.Array) -> Learnt:
        """Tells the parts that follow every move."""
        active = context.active
        ended = self.model.is_goal(context.goal, move.next_state) | move.failed
        if self.habits:
            learnt = learnt._replace(habits=self.habits.note(learnt.habits, move, active, ended))
        if self.belief:
            learnt = learnt._replace(belief=self.belief.learn(learnt.belief, move, wrong, active))
        if self.guide:
            learnt = learnt._replace(
                guide=self.guide.outdate(learnt.guide, wrong | (active & ended))
            )
        return learnt

    def _respond(
        self, learnt: Learnt, context: Context, move: Move, wrong: jax.Array, noise: Scalar = 0.0
    ) -> tuple[PyTree, jax.Array]:
        def cost_to_go() -> Wide:
            cost = wide.widen(self.model.cost(context.params, move.state, move.action))
            return wide.add_to_any(self._vertex(learnt, context.goal, move.next_state).value, cost)

        surprise = Surprise(move, wrong, cost_to_go, noise)
        return self.response.learn(self.model, learnt.response, context, surprise)

    def _relearn(self, fresh: Learnt, context: Context, news: Verdicts) -> tuple[PyTree, jax.Array]:
        """The response to the moves that are still wrong, and whether it has them all."""

        def learn(loop: tuple[jax.Array, PyTree, jax.Array]) -> tuple[jax.Array, PyTree, jax.Array]:
            row, response, whole = loop
            move, wrong = trees.take((news.moves, news.wrong), row)
            wrong &= row < news.size
            response, full = self._respond(
                fresh._replace(response=response), context._replace(active=wrong), move, wrong
            )
            return row + 1, response, whole & ~full

        start = jnp.int32(0), fresh.response, news.complete
        return while_any(lambda loop: loop[0] < news.size, learn, start)[1:]

    def _improve(
        self, carry: tuple[Learnt, jax.Array], context: Context, goals: PyTree, roots: State
    ) -> tuple[Learnt, jax.Array]:
        """One batch of replay: search from each root, and move the values towards the results."""
        learnt, status = carry
        learnt, found, targets, _ = self._look_ahead(learnt, context, goals, roots)
        values, full = self.values.update(self._guided(learnt), learnt.values, targets)
        return learnt._replace(values=values), first_status(
            (status != Status.RUNNING, status),
            ((found.status == Status.NON_FINITE).any(), Status.NON_FINITE),
            (full, Status.MEMORY_FULL),
        )

    def _look_ahead(
        self, learnt: Learnt, context: Context, goals: PyTree, roots: State
    ) -> tuple[Learnt, Lookahead, Targets, State]:
        """Searches from `roots[B]`. Also returns their successors `[B, A]` in the model."""
        model = self.model

        def edges_from(goal: PyTree, state: State, successors: State) -> tuple[Vertex, Wide]:
            costs = context.costs(model, state)
            if self.habits:
                costs += self.habits.charges(learnt.habits, state, model.num_actions)
            if self.belief:
                actions = jnp.arange(model.num_actions, dtype=jnp.int32)
                surcharge = functools.partial(self.belief.surcharge, learnt.belief, state)
                costs += jax.vmap(surcharge)(actions, successors)
            edges = Edges(successors, wide.widen(costs))
            edges = self.response.revise(model, learnt.response, state, edges)
            vertices = jax.vmap(functools.partial(self._vertex, learnt, goal))(edges.successors)
            return _with_shortcuts(vertices, edges.to_goal), edges.costs

        def first(leaf: jax.Array) -> jax.Array:
            return jax.lax.slice_in_dim(leaf, 0, None, self.width)

        def expand(
            carry: tuple[Transitions, State], number: jax.Array, parents: Vertex, wanted: jax.Array
        ) -> tuple[tuple[Transitions, State], tuple[Vertex, Wide]]:
            transitions, successors = self.successors.expand(
                model, carry[0], context.params, parents.state, wanted
            )
            successors = by_columns(successors)
            carry = (
                transitions,
                trees.select(number == 0, jax.tree.map(first, successors), carry[1]),
            )
            return carry, jax.vmap(edges_from)(
                trees.repeat_each(goals, self.width), parents.state, successors
            )

        vertices = jax.vmap(functools.partial(self._vertex, learnt))(goals, roots)
        active = jnp.broadcast_to(context.active, vertices.terminal.shape)
        carry = learnt.transitions, jax.vmap(lambda s: trees.repeat(s, model.num_actions))(roots)
        carry, found = grow(model, expand, carry, vertices, active, self.budget)
        targets = Targets(
            goals,
            found.closed.vertex.state,
            found.targets,
            found.is_closed,
            self.width == 1 and len(active) == 1,
        )
        return learnt._replace(transitions=carry[0]), found, targets, carry[1]

    def _vertex(self, learnt: Learnt, goal: PyTree, state: State) -> Vertex:
        value = self.values.read(self._guided(learnt), learnt.values, goal, state)
        return describe(self.model, goal, state, value)


def _with_shortcuts(vertices: Vertex, to_goal: jax.Array | None) -> Vertex:
    """Points the marked edges at one imaginary goal, whose key is all ones."""
    if to_goal is None:
        return vertices
    sink = Vertex(vertices.state, ~jnp.zeros_like(vertices.key), wide.widen(0), jnp.bool_(True))
    return trees.select(to_goal, sink, vertices)
