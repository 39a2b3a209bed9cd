"""Whole trials as single traceable calls."""

import dataclasses
import functools
import warnings

import jax
import numpy as np

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.memory_checks import check_kind
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks, meshes, trees
from cmax_jax._arrays.boundary import sealed
from cmax_jax._arrays.fuse.loops import fused_while_any
from cmax_jax._arrays.types import PyTree, WorldStep
from cmax_jax._rollout import arguments, sizing
from cmax_jax._rollout.loop import Lane, Loop
from cmax_jax._rollout.pool import Pool
from cmax_jax._rollout.records import Outcome, Trajectory, Trial, write_move
from cmax_jax._search.status import MOSTLY_WRONG, is_mostly_wrong


def rollout(
    agent: Agent,
    world_step: WorldStep,
    trial: Trial,
    max_steps: int = 1000,
    *,
    record: bool = False,
    repeats: int = 1,
    memory: Memory | None = None,
    keep_memory: bool = False,
) -> Outcome:
    """Runs one trial to its end. The outcome is constant to `jax.grad`.

    Args:
        agent: Who acts.
        world_step: `(world, state, action) -> (world, next_state)`, the truth. A third result,
            `failed`, says that the move ended the episode badly. If the model has proposals, it
            gets the move's predicted state as a fourth argument. A continuous agent's action is
            its control.
        trial: The task and the world.
        max_steps: The most moves to execute.
        record: Whether to return the trajectory.
        repeats: How often to do the task, keeping the memory. `max_steps` applies to each time,
            and one that fails is followed by the next.
        memory: What the agent knows already. It is retargeted if the trial has another goal or
            other params; where the trial has None, its own stay. The outcome hands it back.
        keep_memory: Whether to hand back the memory of an agent that started afresh.
    """
    memory = None if memory is None else check_kind(memory)
    loop = arguments.checked_loop(
        agent, world_step, max_steps, repeats, keep_memory or bool(memory)
    )
    trial = arguments.checked_trial("trial", trial)
    arguments.check_single(trial)
    return _with_warning(_rollout(loop, record, trial, memory))


def rollout_batch(
    agent: Agent,
    world_step: WorldStep,
    trials: Trial,
    max_steps: int = 1000,
    *,
    record: bool = False,
    repeats: int = 1,
    lanes: int | None = None,
    params: PyTree = None,
    memory: Memory | None = None,
    keep_memory: bool = False,
) -> Outcome:
    """Runs trials stacked along a leading axis, each as `rollout` would.

    If that axis is explicitly sharded, each device runs its own share.

    Args:
        agent: Who acts.
        world_step: The truth, as for `rollout`.
        trials: A `Trial` whose every array has the same leading axis.
        max_steps: The most moves to execute in each trial.
        record: Whether to return the trajectories.
        repeats: How often to do each task, keeping the memory.
        lanes: How many trials are in flight at once on a device. Chosen for it if omitted.
        params: Params for all the trials, in place of `trials.params`. They are stored once, so
            they have no leading axis, here or in the memory that is handed back.
        memory: A memory for each trial, as for `rollout`.
        keep_memory: Whether to hand back the memories of agents that started afresh.
    """
    memory = None if memory is None else check_kind(memory)
    loop = arguments.checked_loop(
        agent, world_step, max_steps, repeats, keep_memory or bool(memory)
    )
    trials, params = arguments.checked_trial("trials", trials), trees.as_arrays("params", params)
    if lanes is not None:
        checks.check_count("lanes", lanes)
    if params is not None and trials.params is not None:
        raise ValueError(
            "params is shared by all the trials, so trials.params must be None: give only one"
        )
    earlier = None
    if params is not None and memory and arguments.has_form_of(memory.params, params):
        memory, earlier = memory._replace(params=None), memory.params
    arguments.check_batch(trials, memory)
    return _with_warning(_rollout_batch(loop, record, lanes, (trials, memory), (params, earlier)))


def _with_warning(outcome: Outcome) -> Outcome:
    """Only floats have small errors, so other trials are not waited for. Traced ones cannot be."""
    has_floats = any(leaf.dtype.kind == "f" for leaf in jax.tree.leaves(outcome.state))
    steps = outcome.steps
    if has_floats and not isinstance(steps, jax.core.Tracer) and steps.is_fully_addressable:
        mostly = is_mostly_wrong(np.asarray(steps), np.asarray(outcome.wrong_moves))
        if mostly.any():
            warnings.warn(f"in {mostly.sum()} of {mostly.size} trials {MOSTLY_WRONG}", stacklevel=3)
    return outcome


@functools.partial(jax.jit, static_argnums=(0, 1))
def _rollout(loop: Loop, record: bool, trial: Trial, memory: Memory | None) -> Outcome:
    def step(carry: tuple[Lane, Trajectory | None]) -> tuple[Lane, Trajectory | None]:
        lane, move = loop.step(carry[0])
        return lane, carry[1] and write_move(carry[1], move, lane.steps)

    def run(trial: Trial, memory: Memory | None) -> Outcome:
        length = int(loop.max_steps)
        lane = loop.begin(
            arguments.continuing(loop.agent, trial, memory) if memory else trial, memory
        )
        trajectory = loop.blank_trajectory(lane, lane.state, length) if record else None
        lane, trajectory = fused_while_any(lambda now: now[0].running, step, (lane, trajectory))
        return dataclasses.replace(lane.outcome(loop.keep_memory), trajectory=trajectory)

    return sealed(run, trial, memory)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _rollout_batch(
    loop: Loop, record: bool, lanes: int | None, own: PyTree, shared: PyTree
) -> Outcome:
    def one_device(own: PyTree, shared: PyTree) -> tuple[Outcome, None]:
        return sealed(functools.partial(_run_pool, loop, record, lanes), *own, *shared), None

    outcomes, _ = meshes.on_each_shard(one_device, own, shared)
    if outcomes.memory is None or shared[0] is None:
        return outcomes
    return dataclasses.replace(outcomes, memory=outcomes.memory._replace(params=shared[0]))


def _run_pool(
    loop: Loop,
    record: bool,
    lanes: int | None,
    trials: Trial,
    memories: Memory | None,
    params: PyTree,
    earlier_params: PyTree,
) -> Outcome:
    def recall(number: jax.Array) -> Memory | None:
        memory = trees.take(memories, number)
        return (
            memory if earlier_params is None else memory and memory._replace(params=earlier_params)
        )

    def fetch(number: jax.Array) -> Trial:
        trial, memory = trees.take(trials, number), recall(number)
        trial = trial if params is None else trial._replace(params=params)
        return arguments.continuing(loop.agent, trial, memory) if memory else trial

    count = len(trials.key)
    pool = Pool(loop, fetch, count, recall)
    lanes = sizing.choose_lanes(pool, count, lanes)
    state = pool.advance(pool.start(lanes, count, count * record, int(loop.max_steps)))
    memory = state.outcomes.memory
    if memory is not None:
        own = None if params is not None else pool.params.whole(memory.params, [])
        memory = memory._replace(params=own)
    return dataclasses.replace(state.outcomes, trajectory=state.trajectories, memory=memory)
