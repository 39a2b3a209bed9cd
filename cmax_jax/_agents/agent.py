"""The interface that every agent shares: `init`, `act` and `observe`."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._arrays import trees
from cmax_jax._arrays.fuse.loops import ACT
from cmax_jax._arrays.fuse.region import in_one_kernel
from cmax_jax._arrays.types import Flag, PyTree, State
from cmax_jax._search.model import CheckedModel
from cmax_jax._search.status import Status, first_status


class Context(NamedTuple):
    """What a policy is told on every call."""

    key: jax.Array
    goal: PyTree
    params: PyTree
    active: jax.Array  # when false, nothing may be learnt


class Move(NamedTuple):
    """An executed transition."""

    state: State
    action: jax.Array
    next_state: State
    predicted: State = None  # the model's next state, if it is known already


class Memory(NamedTuple):
    """All that an agent knows: a pytree of arrays whose shapes and dtypes never change."""

    seed: jax.Array
    steps: jax.Array
    start: State
    goal: PyTree
    params: PyTree
    learnt: PyTree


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
        status: `NON_FINITE` or `MEMORY_FULL`; otherwise `GOAL` at a goal, or `RUNNING`.
        wrong: Whether the move ended somewhere other than the model said.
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


class Agent:
    """Three pure functions, which work under `jit`, `vmap` and `scan`. Built by `cmax` and its kin.

    Attributes:
        model: The model that the agent plans with.
    """

    def __init__(self, policy: Policy) -> None:
        self.model = policy.model.source
        self._policy = policy
        self._init = jax.jit(self._traced_init)
        self._act = jax.jit(self._traced_act)
        self._fused_act = jax.jit(
            lambda memory, state, active: in_one_kernel(
                ACT, lambda true: self._act(memory, state, true & jnp.asarray(active, bool))
            )
        )
        self._observe = jax.jit(self._traced_observe)

    def init(self, key: jax.Array, start: State, goal: PyTree, params: PyTree = None) -> Memory:
        """A fresh memory for one task. `start` fixes the shapes and dtypes of all states."""
        arguments = {"key": key, "start": start, "goal": goal, "params": params}
        return self._init(*(trees.as_arrays(name, value) for name, value in arguments.items()))

    def act(
        self, memory: Memory, state: State, *, active: Flag = True
    ) -> tuple[jax.Array, Memory, ActInfo]:
        """Searches from `state` and applies the search's value update.

        With `active` false the memory comes back unchanged and the action is -1. Mask finished
        lanes that way: selecting between two memories would copy their tables.
        """
        return self._fused_act(_checked(memory), trees.as_arrays("state", state), active)

    def observe(
        self,
        memory: Memory,
        state: State,
        action: ArrayLike,
        next_state: State,
        *,
        active: Flag = True,
        predicted: State = None,
    ) -> tuple[Memory, ObserveInfo]:
        """Learns from an executed move.

        Nothing is learnt if a state is not finite, the action is -1, or `active` is false.
        If the action is the one that `act` chose, passing its `info.predicted` changes no result
        and saves compiling the model once more.
        """
        if isinstance(action, int) and not -1 <= action < self.model.num_actions:
            raise ValueError(f"action must be below {self.model.num_actions}, got {action}")
        move = Move(
            trees.as_arrays("state", state),
            trees.conform("action", action, jax.ShapeDtypeStruct((), jnp.int32), "an action"),
            trees.as_arrays("next_state", next_state),
            trees.as_arrays("predicted", predicted),
        )
        return self._observe(_checked(memory), move, active)

    def _traced_init(self, key: jax.Array, start: State, goal: PyTree, params: PyTree) -> Memory:
        self._policy.model.check(start, goal, params)
        try:
            seed = jax.random.bits(key, (2,), jnp.uint32)
        except (TypeError, ValueError) as error:
            raise TypeError(f"key must be one key from jax.random.key: {error}") from error
        memory = Memory(seed, jnp.int32(0), start, goal, params, None)
        learnt = self._policy.init(_context(memory, 0, True), start)
        return memory._replace(learnt=trees.as_arrays("memory", learnt))

    def _traced_act(
        self, memory: Memory, state: State, active: jax.Array
    ) -> tuple[jax.Array, Memory, ActInfo]:
        state = trees.conform("state", state, memory.start)
        action, learnt, info = self._policy.act(memory.learnt, _context(memory, 1, active), state)
        action = jnp.where(active & (info.status == Status.RUNNING), action, -1)
        return action, memory._replace(learnt=learnt), info

    def _traced_observe(
        self, memory: Memory, move: Move, active: jax.Array
    ) -> tuple[Memory, ObserveInfo]:
        last_action = self.model.num_actions - 1
        active &= (move.action >= 0) & (move.action <= last_action)
        states = {
            name: trees.conform(name, state, memory.start)
            for name, state in move._asdict().items()
            if name != "action" and (name != "predicted" or state is not None)
        }
        move = Move(action=jnp.clip(move.action, 0, last_action), **states)
        finite = trees.is_finite(move)
        active &= finite
        learnt, info = self._policy.observe(memory.learnt, _context(memory, 2, active), move)
        status = first_status(
            (~finite, Status.NON_FINITE),
            (active & (info.status != Status.RUNNING), info.status),
            (self._policy.model.is_goal(memory.goal, move.next_state), Status.GOAL),
        )
        memory = memory._replace(steps=memory.steps + active.astype(jnp.int32), learnt=learnt)
        return memory, dataclasses.replace(info, status=status, wrong=info.wrong & active)


def _checked(memory: Memory) -> Memory:
    if not isinstance(memory, Memory):
        raise TypeError(f"memory must come from init, act or observe, got {type(memory).__name__}")
    return memory


def _context(memory: Memory, stream: int, active: Flag) -> Context:
    key = jax.random.wrap_key_data(memory.seed, impl="threefry2x32")
    key = jax.random.fold_in(key, 3 * memory.steps + stream)
    return Context(key, memory.goal, memory.params, jnp.asarray(active, bool))
