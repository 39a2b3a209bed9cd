"""What every agent does round its policy, as traced functions for the library's own loops."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cmax_jax._agents.history import History, Move, Verdicts
from cmax_jax._agents.policy import ActInfo, Context, Memory, ObserveInfo, Policy
from cmax_jax._arrays import meshes, trees
from cmax_jax._arrays.lanes import update_if_any
from cmax_jax._arrays.types import Flag, PyTree, State
from cmax_jax._search.status import Status, first_status
from cmax_jax._search.task_checks import check_task


class Core:
    """An agent without the checks, the seal and the kernel that a call from outside needs."""

    def __init__(self, policy: Policy, capacity: int) -> None:
        self.policy, self.model, self._capacity = policy, policy.model, capacity
        self.predecessors: list[Callable[[], Any]] = []  # agents whose saved memories it takes over
        self.fingerprint: dict[str, Any] = {}  # that of its domain, as JSON holds it
        # Jitted, so that each is traced once however many programs hold it.
        self.init = jax.jit(self._init)
        self.act = jax.jit(self._act)
        self.observe = jax.jit(self._observe)

    def _init(self, key: jax.Array, start: State, goal: PyTree, params: PyTree) -> Memory:
        try:
            seed = jax.random.bits(key, (2,), jnp.uint32)
        except (TypeError, ValueError) as error:
            raise TypeError(f"key must be one key from jax.random.key: {error}") from error
        check_task(self.model, start, goal, params)
        memory = Memory(seed, jnp.int32(0), start, goal, params, None)
        learnt = trees.as_arrays("memory", self.policy.init(self._context(memory, 0, True), start))
        history = History.empty(self.model, start, self._capacity)
        return meshes.varying_like(memory._replace(learnt=learnt, history=history), None)

    def _act(self, memory: Memory, state: State, active: Flag) -> tuple[jax.Array, Memory, ActInfo]:
        action, learnt, info = self.policy.act(
            memory.learnt, self._context(memory, 1, active), state
        )
        action = jnp.where(active & (info.status == Status.RUNNING), action, -1)
        if info.control is not None:
            control = jnp.where(action >= 0, info.control, self.model.no_control)
            info = dataclasses.replace(info, control=control)
        return action, memory._replace(learnt=learnt), info

    def _observe(self, memory: Memory, move: Move, active: Flag) -> tuple[Memory, ObserveInfo]:
        model, last_action = self.model, self.model.num_actions - 1
        active &= (move.action >= 0) & ((move.action <= last_action) | (move.control is not None))
        if move.control is not None:  # the search's numbers for its controls change with each move
            move = move._replace(action=jnp.zeros_like(move.action))
        # A crash may leave no sensible reading, and must be learnt all the same.
        lost = move.failed & ~trees.is_finite(move.next_state)
        move = move._replace(
            action=jnp.clip(move.action, 0, last_action),
            next_state=trees.select(lost, move.state, move.next_state),
        )
        finite = trees.is_finite(move)
        active = active & finite
        history, full, failed = memory.history, jnp.bool_(False), active & move.failed
        if history is not None:
            history, full = history.with_failure(model, move, failed)
        context = self._context(memory, 2, active)._replace(history=history)
        learnt, info = self.policy.observe(memory.learnt, context, move)
        wrong = info.wrong & active
        if history is not None:
            target_was_unknown = move.predicted is None
            move = move._replace(predicted=info.predicted)
            # Two writes to one table make a GPU copy it, so the usual move has only the first.
            if model.proposals and target_was_unknown:
                proposed = failed & (move.action >= model.num_fixed)
                history, no_room = history.with_failure(model, move, proposed)
                full |= no_room
            forgiven = active & ~wrong if self.policy.forgives else False
            history = history.with_outcome(model, move, memory.steps, wrong, forgiven)
        status = first_status(
            (~finite, Status.NON_FINITE),
            (active & (info.status != Status.RUNNING), info.status),
            (full, Status.MEMORY_FULL),
            (failed, Status.FAILED),
            (model.is_goal(memory.goal, move.next_state), Status.GOAL),
        )
        steps = memory.steps + active.astype(jnp.int32)
        memory = memory._replace(steps=steps, learnt=learnt, history=history)
        return memory, dataclasses.replace(
            info, status=status, wrong=wrong, made_room=active & info.made_room
        )

    def retarget(self, memory: Memory, new_params: bool) -> Memory:
        """Drops what was learnt for another goal, or with other params, than the memory has now."""
        if not new_params:
            return self.rebuild(memory, memory.history, None)
        assert memory.history is not None
        judged = memory.history.judged(self.model, memory.params, self.differ(memory))
        return self.rebuild(memory, *judged)

    def rebuild(self, memory: Memory, history: History | None, news: Verdicts | None) -> Memory:
        """Starts the values afresh, and with `news` the rules too, from its wrong moves."""
        memory = memory._replace(history=history)
        learnt = self.policy.retarget(
            memory.learnt, self._context(memory, 0, True), memory.start, news
        )
        return meshes.varying_like(memory._replace(learnt=trees.as_arrays("memory", learnt)), None)

    def resume(self, memory: Memory, goal: PyTree, params: PyTree) -> Memory:
        """The memory for a task, retargeted only as far as the task differs from its last."""
        new_goal = ~trees.identical(goal, memory.goal)
        new_params = ~trees.identical(params, memory.params)
        changes = {False: new_goal & ~new_params}
        if jax.tree.leaves(params):
            changes[True] = new_params
        memory = memory._replace(goal=goal, params=params)
        for with_params, wanted in changes.items():
            memory = self._retarget_if(wanted, memory, with_params)
        return memory

    def _retarget_if(self, wanted: jax.Array, memory: Memory, new_params: bool) -> Memory:
        def update(old: tuple[PyTree, History | None]) -> tuple[PyTree, History | None]:
            new = self.retarget(memory._replace(learnt=old[0], history=old[1]), new_params)
            return trees.select(wanted, (new.learnt, new.history), old)

        learnt, history = update_if_any(wanted, update, (memory.learnt, memory.history))
        return memory._replace(learnt=learnt, history=history)

    def is_wrong(self, memory: Memory, state: State) -> jax.Array:
        """`bool[A]`: what the parts hold to be wrong, and what was seen to be."""
        assert memory.history is not None
        seen = self.model.no_control is None and memory.history.was_wrong(self.model, state)
        held = self.policy.is_wrong(memory.learnt, self._context(memory, 1, True), state)
        return (seen | held)[: self.model.num_fixed]

    def value(self, memory: Memory, state: State) -> jax.Array:
        """The cost-to-go."""
        return self.policy.value(memory.learnt, self._context(memory, 1, True), state)

    def differ(self, memory: Memory) -> Callable[[State, State], jax.Array]:
        """The judge's test of a prediction."""
        return self.policy.differ_for(memory.learnt)

    def context(self, memory: Memory) -> Context:
        """For reading a memory."""
        return self._context(memory, 1, True)

    def _context(self, memory: Memory, stream: int, active: Flag) -> Context:
        key = jax.random.wrap_key_data(memory.seed, impl="threefry2x32")
        key = jax.random.fold_in(key, 3 * memory.steps + stream)
        task = memory.goal, memory.params, jnp.asarray(active, bool)
        return Context(self.model, key, *task, self._capacity, self.differ(memory), memory.history)
