"""What passes between an agent and the policy that decides for it."""

import dataclasses
import functools
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from cmax_jax._agents.history import History, Move, Verdicts
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import Flag, PyTree, Scalar, State
from cmax_jax._search.model import CheckedModel

NEVER_SAVED = {"never_saved": True}
"""Marks a field that follows from the others."""
SAVED_IF_CHANGED = {"saved_if_changed": True}
"""Marks a setting that is newer than some saved memories, in which it had its default."""


class Context(NamedTuple):
    """What a part is told on every call.

    Attributes:
        model: Has the model's functions, `num_actions` and `key(state)`, which identifies a state.
        key: A random key, new for each move.
        goal, params: The task's.
        active: When false, nothing may be learnt.
        capacity: The most states in a hashed table.
        differ: The judge's `(predicted, reached) -> bool`.
        trust: How far guesses count: 1, until an agent that has not arrived falls back towards 0.
        make_room: Whether a full store is to drop what is old.
        searching: Whether values are read by a search, and not by `Agent.value`.
        findings: What the parts tell each other, by name.
    """

    model: CheckedModel
    key: jax.Array
    goal: PyTree
    params: PyTree
    active: jax.Array
    capacity: int
    differ: Callable[[State, State], jax.Array]
    history: History | None = None
    trust: Scalar = 1.0
    make_room: bool = False
    searching: bool = True
    findings: Mapping[str, PyTree] = types.MappingProxyType({})

    def without_failures(self, state: State, costs: jax.Array, targets: State = None) -> jax.Array:
        """The costs of a state's actions, except that one which has failed is not available.

        A proposed move has failed only if it did so with its present target, of `targets[A]`.
        """
        if self.history is None:
            return costs
        failed = self.history.has_failed(self.model, state)
        if self.model.proposals and targets is not None:
            proposed = jax.tree.map(lambda leaf: leaf[self.model.num_fixed :], targets)
            banned = jax.vmap(functools.partial(self.history.has_failed_target, self.model, state))
            failed |= jnp.pad(banned(proposed), (self.model.num_fixed, 0))
        return jnp.where(failed, jnp.inf, costs)

    def faded(self, guess: Scalar, exact: Scalar = 0.0) -> Scalar:
        """The guess while it is trusted, and then step by step the exact value."""
        if isinstance(self.trust, float):  # this agent never falls back
            return guess
        between = self.trust * guess + (1 - self.trust) * exact
        return jnp.where(self.trust == 1, guess, jnp.where(self.trust == 0, exact, between))


@saved_as("seed", "steps", "start", "goal", "params", "learnt", "history")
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
        control: For a continuous system, the control that `act` returns.
    """

    status: jax.Array
    value: jax.Array
    plan: State
    predicted: State
    simulated: jax.Array
    control: jax.Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ObserveInfo:
    """Diagnostics of `Agent.observe`.

    Attributes:
        status: `NON_FINITE`, `MEMORY_FULL` or `FAILED`; otherwise `GOAL` at a goal, or `RUNNING`.
        wrong: Whether the move failed, or ended somewhere other than the model said.
        predicted: Where the model said that it would end.
        simulated: How many transitions the model computed.
        made_room: Whether the memory was full, and has dropped something that it had learnt.
    """

    status: jax.Array
    wrong: jax.Array
    predicted: State
    simulated: jax.Array
    made_room: Flag = False


class Policy(Protocol):
    """The part of an agent that decides and learns, on arguments already checked."""

    @property
    def model(self) -> CheckedModel:
        """The model that it plans with."""

    @property
    def work(self) -> int:
        """Roughly how many successors it weighs in one step."""

    @property
    def make_room(self) -> bool:
        """Whether a full store drops what is old, instead of ending the trial."""

    @property
    def forgives(self) -> bool:
        """Whether a wrong move stops being one once it has worked."""

    def differ_for(self, learnt: Any) -> Callable[[State, State], jax.Array]:
        """Tells whether two states are far enough apart for a prediction to count as wrong."""

    def init(self, context: Context, start: State) -> PyTree:
        """What is known before the first move."""

    def act(self, learnt: Any, context: Context, state: State) -> tuple[jax.Array, Any, ActInfo]:
        """Chooses an action."""

    def observe(self, learnt: Any, context: Context, move: Move) -> tuple[Any, ObserveInfo]:
        """Learns from a move."""

    def retarget(self, learnt: Any, context: Context, start: State, news: Verdicts | None) -> Any:
        """What still holds for the context's goal. `news` comes with new params or `forget`."""

    def is_wrong(self, learnt: Any, context: Context, state: State) -> jax.Array:
        """`bool[A]`: which moves its parts hold to be wrong."""

    def value(self, learnt: Any, context: Context, state: State) -> jax.Array:
        """The cost-to-go."""
