"""Algorithm 2: search, move, and respond when the move did not end where the model said.

With hyperspheres for the incorrect set, and `algorithm3_replay` after each move, it is Algorithm 3.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.algorithm3_replay import Replay
from cmax_jax._agents.chain import Chain, Stores
from cmax_jax._agents.fallback import Progress
from cmax_jax._agents.history import Move, Verdicts
from cmax_jax._agents.policy import ActInfo, Context, ObserveInfo
from cmax_jax._agents.protocols import Edges, Judge, Lesson, Targets, Values
from cmax_jax._arrays import checks, trees, wide
from cmax_jax._arrays.lanes import by_columns, replaced_if, while_any
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Flag, PyTree, Scalar, State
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


@saved_as("judge", "rules", "values", "replay", "transitions", "progress")
class Learnt(NamedTuple):
    """The store of each part. That of a rule is also an attribute, under the rule's name."""

    judge: PyTree
    rules: Stores
    values: PyTree
    replay: PyTree
    transitions: Transitions
    progress: Progress | None

    def __getattr__(self, name: str) -> PyTree:
        if not isinstance(self.rules, dict) or name not in self.rules:
            raise AttributeError(name)
        return self.rules[name]


@dataclasses.dataclass(frozen=True, eq=False)
class Planner:
    """The policy of every agent that searches. Agents differ only in their parts."""

    model: CheckedModel
    judge: Judge
    rules: Chain
    values: Values
    replay: Replay | None
    successors: Successors
    expansions: int
    width: int
    weight: Scalar
    give_up_above: Scalar
    fall_back_after: int
    make_room: bool

    @property
    def budget(self) -> Budget:
        """What one search may do. A wrong guess of whole numbers costs time, and nothing else."""
        dearest = max((rule.dearest for rule in self.rules.links.values()), default=1)
        whole = self.values.whole and self._unweighted and self.model.has_whole_numbers
        small = dearest * self.expansions <= MOST_G and not self.successors.capacity
        return Budget(self.expansions, self.width, whole and small)

    @property
    def work(self) -> int:
        """The most successors generated in one step, and an allowance for preparing."""
        searches = 1 + (self.replay.updates * self.replay.batch_size if self.replay else 0)
        return searches * self.expansions * self.model.num_actions + self.values.work

    @property
    def forgives(self) -> bool:
        """Whether any rule does."""
        return any(rule.forgives for rule in self.rules.links.values())

    def differ(self, a: State, b: State) -> jax.Array:
        """Whether a prediction counts as wrong."""
        return checks.checked_scalar("differ's result", self.judge.differ(a, b), bool)

    def differ_for(self, learnt: Learnt | None) -> Callable[[State, State], jax.Array]:
        """`differ`, whatever has been learnt."""
        return self.differ

    def init(self, context: Context, start: State) -> Learnt:
        """What is known before the first move."""
        rules, counts = self.rules.init(context, start), self.fall_back_after or self.make_room
        return Learnt(
            judge=self.judge.init(context, start),
            rules=rules,
            values=self.values.init(context._replace(findings=self.rules.findings(rules)), start),
            replay=self.replay.init(start) if self.replay else None,
            transitions=self.successors.init(self.model, start),
            progress=Progress(jnp.int32(0), jnp.bool_(False)) if counts else None,
        )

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
        prepared = self.values.refresh(learnt.values, self._told(learnt, context), state)
        learnt = learnt._replace(values=prepared)
        goals, roots = trees.repeat((context.goal, state), 1)
        learnt, found, targets, successors = self._look_ahead(learnt, context, goals, roots)
        found, waits = trees.take(found, 0), self.values.needs_replay
        learnt, full = (learnt, False) if waits else self._improve(learnt, context, targets)
        status = first_status(
            (found.status != Status.RUNNING, found.status),
            (full, Status.MEMORY_FULL),
            (context.active & (found.value.high > self.give_up_above), Status.NO_PATH),
        )
        simulated = learnt.transitions.simulated - before
        path, _ = backtrack(found.closed, found.best, min(self.expansions, PLAN_SHOWN), self.budget)
        plan, predicted = path.vertex.state, trees.take(successors, (0, found.action))
        return learnt, found, ActInfo(status, found.value.high, plan, predicted, simulated)

    def observe(self, learnt: Learnt, context: Context, move: Move) -> tuple[Learnt, ObserveInfo]:
        """Judges a move, lets the parts learn from it, and replays if Algorithm 3 applies."""
        before = learnt.transitions.simulated
        if move.predicted is None:
            learnt, move = self._with_prediction(learnt, context, move)
        broken = ~trees.is_finite(move.predicted)
        context = context._replace(active=context.active & ~broken)
        told = self._told(learnt, context)
        judged, differs, noise = self.judge.judge(learnt.judge, told, move)
        differs = checks.checked_scalar("the judge's verdict", differs, bool)
        lesson = self._lesson(learnt, told, move, context.active & (differs | move.failed), noise)
        rules, full = self.rules.learn(learnt.rules, told, lesson)
        learnt = learnt._replace(judge=trees.select(told.active, judged, learnt.judge), rules=rules)
        values = self.values.learn(learnt.values, self._told(learnt, context), lesson)
        learnt = learnt._replace(values=values)
        made_room = self.make_room and full
        status = first_status(
            (broken, Status.NON_FINITE), (not self.make_room and full, Status.MEMORY_FULL)
        )
        if self.replay:
            buffer = self.replay.remember(learnt.replay, move.state, context.active)
            learnt, status = self.replay.run(
                buffer, context, self._replay_batch, (learnt._replace(replay=buffer), status)
            )
        if learnt.progress:
            made_room |= learnt.progress.overflowed
            now, afresh = learnt.progress.after_move(
                self.fall_back_after, told.active, lesson.ended
            )
            fresh = functools.partial(self.values.init, told, move.next_state)
            learnt = learnt._replace(progress=now)
            # A search of one expansion recovers from any values, so it is spared the check.
            if self.expansions > 1 or self.make_room:
                learnt = learnt._replace(values=replaced_if(afresh, fresh, learnt.values))
        simulated = learnt.transitions.simulated - before
        return learnt, ObserveInfo(status, lesson.wrong, move.predicted, simulated, made_room)

    def retarget(
        self, learnt: Learnt, context: Context, start: State, news: Verdicts | None
    ) -> Learnt:
        """Keeps what it knows of the world, and the visited states. New params empty the cache."""
        fresh = self.init(context, start)._replace(judge=learnt.judge, replay=learnt.replay)
        rules = learnt.rules if news is None else self._relearn(fresh, learnt.rules, context, news)
        if news is None or not news.new_params:
            fresh = fresh._replace(transitions=learnt.transitions)
        return fresh._replace(rules=self.rules.retarget(rules, context, start))

    def is_wrong(self, learnt: Learnt, context: Context, state: State) -> jax.Array:
        """Which moves the rules hold to be wrong."""
        return jnp.asarray(self.rules.is_wrong(learnt.rules, self._told(learnt, context), state))

    def value(self, learnt: Learnt, context: Context, state: State) -> jax.Array:
        """V of one state."""
        told = self._told(learnt, context)._replace(searching=False)
        return self._vertex(learnt, told, context.goal, state).value.high

    @property
    def _unweighted(self) -> bool:
        return isinstance(self.weight, int | float) and self.weight == 1

    def _told(self, learnt: Learnt, context: Context) -> Context:
        """The context as the parts get it."""
        findings = self.rules.findings(learnt.rules) | self.values.findings(learnt.values)
        context = context._replace(findings=findings, make_room=self.make_room)
        if learnt.progress and self.fall_back_after:
            context = context._replace(trust=learnt.progress.trust(self.fall_back_after))
        if self._unweighted:
            return context
        weight = context.faded(self.weight, 1.0)
        weighted = self.model.with_heuristic(lambda *at: weight * self.model.heuristic(*at))
        return context._replace(model=weighted)

    def _with_prediction(self, learnt: Learnt, context: Context, move: Move) -> tuple[Learnt, Move]:
        transitions, predicted = self.successors.predict(
            self.model, learnt.transitions, context.params, move.state, move.action, context.active
        )
        if self.model.proposals:
            fixed = trees.repeat(predicted, self.model.num_fixed)
            edges = _model_edges(self._told(learnt, context), move.state, fixed)
            predicted = trees.take(edges.successors, move.action)
        return learnt._replace(transitions=transitions), move._replace(predicted=predicted)

    def _lesson(
        self, learnt: Learnt, told: Context, move: Move, wrong: jax.Array, noise: Scalar = 0.0
    ) -> Lesson:
        def cost_to_go() -> Wide:
            cost = self.model.cost_of(told.params, move.state, move.action, move.predicted)
            rest = self._vertex(learnt, told, told.goal, move.next_state).value
            return wide.add_to_any(rest, wide.widen(cost))

        ended = self.model.is_goal(told.goal, move.next_state) | move.failed
        return Lesson(*move[:5], wrong, ended, noise, cost_to_go, False, move.contact, move.control)

    def _relearn(self, fresh: Learnt, old: Stores, context: Context, news: Verdicts) -> Stores:
        """Shows fresh rules the moves that are still wrong."""
        links, told = self.rules.links, self._told(fresh, context)
        fates = {name: links[name].new_params if news.new_params else "relearn" for name in links}
        pupils = Chain({name: links[name] for name in links if fates[name] == "relearn"})

        def learn(loop: tuple[jax.Array, Stores, jax.Array]) -> tuple[jax.Array, Stores, jax.Array]:
            row, stores, whole = loop
            move, wrong = trees.take((news.moves, news.wrong), row)
            wrong &= row < news.size
            lesson = self._lesson(fresh, told, move, wrong)._replace(recalled=True)
            stores, full = pupils.learn(stores, told._replace(active=wrong), lesson)
            return row + 1, stores, whole & ~jnp.asarray(full)

        start = jnp.int32(0), {name: fresh.rules[name] for name in pupils.links}, news.complete
        _, stores, whole = while_any(lambda loop: loop[0] < news.size, learn, start)
        if news.new_params:  # the old stores are better than new ones that lack some wrong moves
            stores = trees.select(whole, stores, {name: old[name] for name in stores})
        return fresh.rules | {name: old[name] for name in links if fates[name] == "keep"} | stores

    def _improve(self, learnt: Learnt, context: Context, targets: Targets) -> tuple[Learnt, Flag]:
        """Also says whether the values are full, unless they are to make room."""
        values, full = self.values.improve(learnt.values, self._told(learnt, context), targets)
        if not (learnt.progress and self.make_room):
            return learnt._replace(values=values), full
        progress = learnt.progress._replace(overflowed=learnt.progress.overflowed | full)
        return learnt._replace(values=values, progress=progress), False

    def _replay_batch(
        self, carry: tuple[Learnt, jax.Array], context: Context, goals: PyTree, roots: State
    ) -> tuple[Learnt, jax.Array]:
        """Searches from each root, and moves the values towards the results."""
        learnt, status = carry
        learnt, found, targets, _ = self._look_ahead(learnt, context, goals, roots)
        learnt, full = self._improve(learnt, context, targets)
        return learnt, first_status(
            (status != Status.RUNNING, status),
            ((found.status == Status.NON_FINITE).any(), Status.NON_FINITE),
            (full, Status.MEMORY_FULL),
        )

    def _look_ahead(
        self, learnt: Learnt, context: Context, goals: PyTree, roots: State
    ) -> tuple[Learnt, Lookahead, Targets, State]:
        """Searches from `roots[B]`. Also returns their successors `[B, A]` in the model."""
        model, told = self.model, self._told(learnt, context)

        def edges_from(goal: PyTree, state: State, fixed: State) -> tuple[State, Vertex, Wide]:
            aimed = told._replace(goal=goal)
            given = _model_edges(aimed, state, fixed)
            edges = self.rules.revise(learnt.rules, aimed, state, given)
            ends = jax.vmap(functools.partial(self._vertex, learnt, told, goal))(edges.successors)
            costs = Wide(edges.costs, edges.remainders)
            return given.successors, _with_shortcuts(ends, edges.to_goal), costs

        def first(leaf: jax.Array) -> jax.Array:
            return jax.lax.slice_in_dim(leaf, 0, None, self.width)

        def expand(
            carry: tuple[Transitions, State], number: jax.Array, parents: Vertex, wanted: jax.Array
        ) -> tuple[tuple[Transitions, State], tuple[Vertex, Wide]]:
            transitions, fixed = self.successors.expand(
                model, carry[0], context.params, parents.state, wanted
            )
            successors, ends, costs = jax.vmap(edges_from)(
                trees.repeat_each(goals, self.width), parents.state, by_columns(fixed)
            )
            of_roots = trees.select(number == 0, jax.tree.map(first, successors), carry[1])
            return (transitions, of_roots), (ends, costs)

        vertices = jax.vmap(functools.partial(self._vertex, learnt, told))(goals, roots)
        active = jnp.broadcast_to(context.active, vertices.terminal.shape)
        carry = learnt.transitions, jax.vmap(lambda s: trees.repeat(s, model.num_actions))(roots)
        carry, found = grow(model, expand, carry, vertices, active, self.budget)
        closed, distinct = found.closed.vertex.state, self.width == 1 and len(active) == 1
        targets = Targets(goals, closed, *found.targets, found.is_closed, distinct)
        return learnt._replace(transitions=carry[0]), found, targets, carry[1]

    def _vertex(self, learnt: Learnt, told: Context, goal: PyTree, state: State) -> Vertex:
        value = self.values.estimate(learnt.values, told._replace(goal=goal), state)
        if not isinstance(value, Wide):
            value = wide.widen(checks.checked_scalar("estimate's result", value, float))
        return describe(self.model, goal, state, value)


def _model_edges(told: Context, state: State, fixed: State) -> Edges:
    """The model's own, given where its fixed actions end."""
    successors, costs = told.model.with_proposed(
        fixed, told.params, told.goal, state, told.findings.get("guide")
    )
    costs = told.without_failures(state, costs, successors)
    return Edges(successors, costs, costs, jnp.zeros_like(costs))


def _with_shortcuts(vertices: Vertex, to_goal: jax.Array | None) -> Vertex:
    """Points the marked edges at one imaginary goal, whose key is all ones."""
    if to_goal is None:
        return vertices
    sink = Vertex(vertices.state, ~jnp.zeros_like(vertices.key), wide.widen(0), jnp.bool_(True))
    return trees.select(to_goal, sink, vertices)
