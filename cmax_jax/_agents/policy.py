"""What passes between an agent and the policy that decides for it."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from cmax_jax._agents.history import History, Move, Verdicts
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._search.model import CheckedModel


class Context(NamedTuple):
    """What a policy is told on every call."""

    key: jax.Array
    goal: PyTree
    params: PyTree
    active: jax.Array  # when false, nothing may be learnt
    history: History | None = None

    def costs(self, model: CheckedModel, state: State) -> jax.Array:
        """The model's cost of each action, except that one which has failed is not available."""
        costs = model.each_action(model.cost, self.params, state)
        if self.history is None:
            return costs
        return jnp.where(self.history.has_failed(model, state), jnp.inf, costs)


class Memory(NamedTuple):
    """All that an agent knows: a pytree of arrays whose shapes and dtypes never change."""

    seed: jax.Array
    steps: jax.Array
    start: State
    goal: PyTree
    params: PyTree
    learnt: PyTree
    history: History | None = None  # left out by a rollout that has no use for it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ActInfo:
    """Diagnostics of `Agent.act`.

    Attributes:
        status: `RUNNING` if the action is to be executed. Otherwise the action is -1.
        value: g + V of the best leaf, penalties included.
        plan: `[min(K, 32), ...]` the first states on the way to that leaf, padded with the leaf.
        predicted: Where the model says that the action ends.
        simulated: How many transitions the model computed.
    """

    status: jax.Array
    value: jax.Array
    plan: State
    predicted: State
    simulated: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ObserveInfo:
    """Diagnostics of `Agent.observe`.

    Attributes:
        status: `NON_FINITE`, `MEMORY_FULL` or `FAILED`; otherwise `GOAL` at a goal, or `RUNNING`.
        wrong: Whether the move failed, or ended somewhere other than the model said.
        predicted: Where the model said that it would end.
        simulated: How many transitions the model computed.
    """

    status: jax.Array
    wrong: jax.Array
    predicted: State
    simulated: jax.Array


class Policy(Protocol):
    """The part of an agent that decides and learns, on arguments already checked."""

    @property
    def model(self) -> CheckedModel:
        """The model that it plans with."""

    @property
    def work(self) -> int:
        """Roughly how many successors it weighs in one step."""

    def differ(self, a: State, b: State) -> jax.Array:
        """Whether two states are far enough apart for a prediction to count as wrong."""

    def init(self, context: Context, start: State) -> PyTree:
        """What is known before the first move."""

    def act(self, learnt: Any, context: Context, state: State) -> tuple[jax.Array, Any, ActInfo]:
        """Chooses an action."""

    def observe(self, learnt: Any, context: Context, move: Move) -> tuple[Any, ObserveInfo]:
        """Learns from a move."""

    def retarget(self, learnt: Any, context: Context, start: State, news: Verdicts | None) -> Any:
        """What still holds for the context's goal. `news` comes with new params."""

    def is_wrong(self, learnt: Any, state: State) -> jax.Array:
        """`bool[A]`: which moves its parts hold to be wrong."""

    def value(self, learnt: Any, context: Context, state: State) -> jax.Array:
        """The cost-to-go."""
