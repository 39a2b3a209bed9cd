"""Q-learning, the model-free baseline. It uses the model only for its initial values."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from cmax_jax._agents.history import Move, Verdicts
from cmax_jax._agents.policy import ActInfo, Context, ObserveInfo
from cmax_jax._arrays import trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._search.cache import Successors, Transitions
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.status import Status, first_status


@saved_as("state", "successors", "costs")
class Options(NamedTuple):
    """A state, and what the model says of its A moves."""

    state: State
    successors: State
    costs: jax.Array


@saved_as("before", "action", "after")
class Experience(NamedTuple):
    """An executed move, with all that an update needs from the model."""

    before: Options
    action: jax.Array
    after: Options


@saved_as("values", "transitions")
class Known(NamedTuple):
    """The Q-values and the cache."""

    values: PyTree
    transitions: Transitions


class QValues(Protocol):
    """Where the Q-values are kept."""

    @property
    def work(self) -> int:
        """Roughly how many states an update evaluates."""

    def init(self, model: CheckedModel, context: Context, example: Experience) -> PyTree:
        """The initial Q-values."""

    def read(self, model: CheckedModel, store: Any, goal: PyTree, options: Options) -> jax.Array:
        """`float[A]`, inf for unavailable actions."""

    def learn(
        self, model: CheckedModel, store: Any, context: Context, experience: Experience
    ) -> tuple[Any, jax.Array]:
        """The store after a move, and whether it ran out of room."""


@dataclasses.dataclass(frozen=True, eq=False)
class QLearner:
    """An ε-greedy policy. Ties go to the first action."""

    model: CheckedModel
    values: QValues
    epsilon: Scalar
    threshold: Scalar
    successors: Successors
    make_room = forgives = False

    @property
    def work(self) -> int:
        """Roughly how many successors it weighs in one step."""
        return self.values.work * self.model.num_actions

    def differ_for(self, learnt: Any) -> Callable[[State, State], jax.Array]:
        """`differ`, whatever has been learnt."""
        return self.differ

    def differ(self, a: State, b: State) -> jax.Array:
        """Whether a prediction counts as wrong."""
        return jnp.linalg.norm(trees.flatten(a) - trees.flatten(b)) > self.threshold

    def init(self, context: Context, start: State) -> Known:
        """The initial Q-values, and an empty cache."""
        count = self.model.num_actions
        options = Options(start, trees.repeat(start, count), jnp.zeros(count, float))
        store = self.values.init(self.model, context, Experience(options, jnp.int32(0), options))
        return Known(store, self.successors.init(self.model, start))

    def act(self, known: Any, context: Context, state: State) -> tuple[jax.Array, Any, ActInfo]:
        """The best action, or with probability ε any available one."""
        store, before = known
        transitions, options = self._options(before, context, trees.repeat(state, 1))
        options = trees.take(options, 0)
        q = self.values.read(self.model, store, context.goal, options)
        draws = jax.random.uniform(context.key, (1 + len(q),), jnp.float32).astype(float)
        shuffled = jnp.where(q < jnp.inf, draws[1:], jnp.inf)
        action = jax.lax.argmin(jnp.where(draws[0] < self.epsilon, shuffled, q), 0, jnp.int32)
        status = first_status(
            (self.model.is_goal(context.goal, state), Status.GOAL),
            (jnp.isnan(q).any() | ~trees.is_finite(state), Status.NON_FINITE),
            (q.min() == jnp.inf, Status.NO_PATH),
        )
        predicted = trees.take(options.successors, action)
        simulated = transitions.simulated - before.simulated
        info = ActInfo(status, q.min(), trees.repeat(predicted, 1), predicted, simulated)
        return action, Known(store, transitions), info

    def observe(self, known: Any, context: Context, move: Move) -> tuple[Any, ObserveInfo]:
        """Updates the Q-values."""
        store, before = known
        states = jax.tree.map(lambda *pair: jnp.stack(pair), move.state, move.next_state)
        transitions, options = self._options(before, context, states)
        experience = Experience(trees.take(options, 0), move.action, trees.take(options, 1))
        # A move that failed is no longer available, so it needs no Q-value.
        learning = context._replace(active=context.active & ~jnp.asarray(move.failed))
        store, full = self.values.learn(self.model, store, learning, experience)
        predicted = trees.take(experience.before.successors, move.action)
        wrong = self.differ(predicted, move.next_state) | move.failed
        status = first_status((full, Status.MEMORY_FULL))
        simulated = transitions.simulated - before.simulated
        return Known(store, transitions), ObserveInfo(status, wrong, predicted, simulated)

    def retarget(self, known: Any, context: Context, start: State, news: Verdicts | None) -> Any:
        """Q-values are all about the goal, so only the cache can stay."""
        store, transitions = self.init(context, start)
        return Known(store, transitions if news and news.new_params else known.transitions)

    def is_wrong(self, known: Any, context: Context, state: State) -> jax.Array:
        """It has no incorrect set."""
        return jnp.zeros(self.model.num_actions, bool)

    def value(self, known: Any, context: Context, state: State) -> jax.Array:
        """The least Q-value."""
        options = trees.take(self._options(known[1], context, trees.repeat(state, 1))[1], 0)
        q = self.values.read(self.model, known[0], context.goal, options)
        return jnp.where(self.model.is_goal(context.goal, state), 0, q.min())

    def _options(
        self, transitions: Transitions, context: Context, states: State
    ) -> tuple[Transitions, Options]:
        model = self.model
        costs = jax.vmap(lambda state: model.each_action(model.cost, context.params, state))(states)
        costs = jax.vmap(context.without_failures)(states, costs)
        wanted = jnp.broadcast_to(context.active, len(costs))
        transitions, successors = self.successors.expand(
            model, transitions, context.params, states, wanted
        )
        return transitions, Options(states, successors, costs)
