"""The interface that every agent shares."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.core import Core
from cmax_jax._agents.history import Move
from cmax_jax._agents.memory_checks import check_kind, check_owner
from cmax_jax._agents.policy import ActInfo, Memory, ObserveInfo, Policy
from cmax_jax._arrays import checks, meshes, trees
from cmax_jax._arrays.boundary import sealed
from cmax_jax._arrays.fuse.loops import ACT
from cmax_jax._arrays.fuse.region import in_one_kernel
from cmax_jax._arrays.types import Flag, PyTree, State

_SAME: Any = type("Same", (), {"__repr__": lambda _: "<the memory's>"})()


class Agent:
    """Pure functions that work under every JAX transformation. Built by `cmax` and its kin.

    What they return is constant to `jax.grad`.

    Attributes:
        model: The model that the agent plans with.
    """

    def __init__(self, policy: Policy, capacity: int) -> None:
        self.model: Any = getattr(policy.model, "system", policy.model.source)
        self._core = core = Core(policy, capacity)
        self._init = jax.jit(functools.partial(_init, core))
        self._act = _entry(core, _act)
        self._observe = _entry(core, _observe)
        self._retarget = _entry(core, _retarget)
        self._listed = _entry(core, _listed)
        self._forget = _entry(core, _forget)
        self._is_wrong = _entry(core, _is_wrong)
        self._value = _entry(core, _value)

    def init(self, key: jax.Array, start: State, goal: PyTree, params: PyTree = None) -> Memory:
        """A fresh memory. `start` fixes the shapes and dtypes of all states."""
        arguments = {"key": key, "start": start, "goal": goal, "params": params}
        return self._init(*(trees.as_arrays(name, value) for name, value in arguments.items()))

    def act(
        self, memory: Memory, state: State, *, active: Flag = True
    ) -> tuple[jax.Array, Memory, ActInfo]:
        """Searches from `state` and applies the search's value update.

        With `active` false the memory comes back unchanged and the action is -1. Mask finished
        lanes that way: selecting between two memories would copy their tables.

        A continuous agent returns a control. In place of -1 it gives zero, or the middle of a range
        that zero is not inside, or its first fixed control. Look at `info.status` to tell.
        """
        return self._act(check_kind(memory), trees.as_arrays("state", state), active)

    def observe(
        self,
        memory: Memory,
        state: State,
        action: ArrayLike,
        next_state: State,
        *,
        active: Flag = True,
        predicted: State = None,
        failed: Flag = False,
        contact: PyTree = None,
    ) -> tuple[Memory, ObserveInfo]:
        """Learns from an executed move.

        A continuous agent takes the control for `action`.
        Nothing is learnt if a state is not finite, the action is -1, or `active` is false.
        If the action is the one that `act` chose, passing its `info.predicted` changes no result
        and saves compiling the model once more.

        `failed` says that the move ended the episode badly. It then counts as wrong, whatever
        `next_state` is, and is never taken from that state again. For a proposed move, that bans
        its target. `contact` is what the robot felt, in the form of the model's `no_contact`.
        """
        count, like, control = self._core.model.num_actions, self._core.model.no_control, None
        if like is not None:  # a list of numbers is one control
            control, action = trees.conform("control", jnp.asarray(action), like, "a control"), 0
        if isinstance(action, int) and not -1 <= action < count:
            raise ValueError(f"action must be below {count}, got {action}")
        move = Move(
            trees.as_arrays("state", state),
            trees.conform("action", action, jax.ShapeDtypeStruct((), jnp.int32), "an action"),
            trees.as_arrays("next_state", next_state),
            trees.as_arrays("predicted", predicted),
            failed,
            trees.as_arrays("contact", contact),
            control,
        )
        return self._observe(check_kind(memory), move, active)

    def retarget(self, memory: Memory, goal: PyTree, params: PyTree = _SAME) -> Memory:
        """The memory for another goal. It keeps its wrong moves, and starts its values afresh.

        With `params` it also drops what the old ones predicted, and judges each wrong move again:
        one that the new params get right is forgiven, unless it failed.
        """
        changed = () if params is _SAME else (trees.as_arrays("params", params),)
        return self._retarget(check_kind(memory), trees.as_arrays("goal", goal), *changed)

    def forget(
        self,
        memory: Memory,
        *,
        where: Callable[[State], ArrayLike] | None = None,
        older_than: ArrayLike | None = None,
    ) -> Memory:
        """The memory without some of its wrong moves, or without all of them if none are named.

        The rules learn again from the wrong moves that are left, and the values start afresh.
        A move that ended an episode is never forgotten.

        Args:
            memory: What the agent knows.
            where: `(state) -> bool`, a region. Only moves that began in it or aimed at it go.
            older_than: Only those go that at least so many moves have followed.
        """
        moves, ages = self._listed(check_kind(memory))
        unwanted = jnp.ones(ages.shape, bool)
        if where is not None:
            checks.check_function("where", where)
            inside = jax.vmap(lambda s: checks.checked_scalar("where's result", where(s), bool))
            unwanted = inside(moves.state) | inside(moves.predicted)
        if older_than is not None:
            checks.check_number("older_than", older_than, zero=True)
            unwanted &= ages.astype(float) >= jnp.asarray(older_than, float)
        return self._forget(memory, moves, unwanted)

    def is_wrong(self, memory: Memory, state: State) -> jax.Array:
        """`bool[A]`: which fixed actions from `state` are known to be wrong, or to fail."""
        return self._is_wrong(check_kind(memory), trees.as_arrays("state", state))

    def value(self, memory: Memory, state: State) -> jax.Array:
        """The cost-to-go of `state` as learnt so far, without a search. Zero at a goal."""
        return self._value(check_kind(memory), trees.as_arrays("state", state))


def core_of(agent: Agent) -> Core:
    """The agent as the library's own loops use it."""
    checks.check_instance("agent", agent, Agent)
    return agent._core


def _entry(core: Core, method: Callable[..., Any]) -> Callable[..., Any]:
    def checked(memory: Memory, *arguments: Any) -> Any:
        check_owner(core, meshes.replicated(memory))
        return method(core, memory, *arguments)

    checked.__name__ = method.__name__.strip("_")
    return jax.jit(checked)


def _with_task(memory: Memory, task: Memory) -> Memory:
    """The start, goal and params are the user's own arrays, and go round the seal."""
    return memory._replace(start=task.start, goal=task.goal, params=task.params)


def _init(core: Core, key: jax.Array, start: State, goal: PyTree, params: PyTree) -> Memory:
    memory = sealed(core.init, key, start, goal, params)
    return meshes.varying_like(memory._replace(start=start, goal=goal, params=params), None)


def _act(core: Core, memory: Memory, state: State, active: Flag) -> Any:
    def act(memory: Memory, state: State, active: jax.Array) -> Any:
        def decide(true: jax.Array) -> Any:
            action, acted, info = core.act(memory, state, true & active)
            return action, acted.learnt, info

        return in_one_kernel(ACT, decide)

    state, active = trees.conform("state", state, memory.start), _flag("active", active)
    action, learnt, info = sealed(act, memory, state, active)
    return action if info.control is None else info.control, memory._replace(learnt=learnt), info


def _observe(core: Core, memory: Memory, move: Move, active: Flag) -> tuple[Memory, ObserveInfo]:
    names = ["state", "next_state"] + ["predicted"] * (move.predicted is not None)
    states = {name: trees.conform(name, getattr(move, name), memory.start) for name in names}
    contact = core.model.checked_contact("contact", move.contact)
    move = move._replace(failed=_flag("failed", move.failed), contact=contact, **states)
    observed, info = sealed(core.observe, memory, move, _flag("active", active))
    return _with_task(observed, memory), info


def _retarget(core: Core, memory: Memory, goal: PyTree, *params: PyTree) -> Memory:
    memory = memory._replace(goal=trees.conform("goal", goal, memory.goal, "the memory's"))
    for new in params:
        memory = memory._replace(params=trees.conform("params", new, memory.params, "the memory's"))
    retarget = functools.partial(core.retarget, new_params=bool(params))
    return meshes.varying_like(_with_task(sealed(retarget, memory), memory), None)


def _listed(core: Core, memory: Memory) -> tuple[Move, jax.Array]:
    def listed(memory: Memory) -> tuple[Move, jax.Array]:
        history = memory.history
        assert history is not None
        return history.predicted(core.model, memory.params), memory.steps - 1 - history.times

    return sealed(listed, memory)


def _forget(core: Core, memory: Memory, moves: Move, unwanted: jax.Array) -> Memory:
    def forget(memory: Memory, *choice: Any) -> Memory:
        assert memory.history is not None
        return core.rebuild(memory, *memory.history.without(*choice))

    return meshes.varying_like(_with_task(sealed(forget, memory, moves, unwanted), memory), None)


def _is_wrong(core: Core, memory: Memory, state: State) -> jax.Array:
    return sealed(core.is_wrong, memory, trees.conform("state", state, memory.start))


def _value(core: Core, memory: Memory, state: State) -> jax.Array:
    return sealed(core.value, memory, trees.conform("state", state, memory.start))


def _flag(name: str, flag: Flag) -> jax.Array:
    return checks.checked_scalar(name, flag, bool)
