"""Whole trials as single traceable calls."""

import dataclasses
import functools

import jax

from cmax_jax._agents.agent import Agent
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.fuse.loops import fused_while_any
from cmax_jax._arrays.types import WorldStep
from cmax_jax._rollout import sizing
from cmax_jax._rollout.loop import Lane, Loop, Outcome, Trajectory, Trial, write_move
from cmax_jax._rollout.pool import Pool


def rollout(
    agent: Agent,
    world_step: WorldStep,
    trial: Trial,
    max_steps: int = 1000,
    *,
    record: bool = False,
    repeats: int = 1,
) -> Outcome:
    """Runs one trial to its end.

    Args:
        agent: Who acts.
        world_step: `(world, state, action) -> (world, next_state)`, the truth.
        trial: The task and the world.
        max_steps: The most moves to execute.
        record: Whether to return the trajectory.
        repeats: How often to do the task, keeping the memory. `max_steps` applies to each time.
    """
    return _rollout(
        checked_loop(agent, world_step, max_steps, repeats), _as_arrays("trial", trial), record
    )


def rollout_batch(
    agent: Agent,
    world_step: WorldStep,
    trials: Trial,
    max_steps: int = 1000,
    *,
    record: bool = False,
    repeats: int = 1,
    lanes: int | None = None,
) -> Outcome:
    """Runs trials stacked along a leading axis, each as `rollout` would.

    Args:
        agent: Who acts.
        world_step: `(world, state, action) -> (world, next_state)`, the truth.
        trials: A `Trial` whose every array has the same leading axis.
        max_steps: The most moves to execute in each trial.
        record: Whether to return the trajectories.
        repeats: How often to do each task, keeping the memory.
        lanes: How many trials are in flight at once. Chosen for the device if omitted.
    """
    loop, trials = checked_loop(agent, world_step, max_steps, repeats), _as_arrays("trials", trials)
    if lanes is not None:
        checks.check_count("lanes", lanes)
    return _rollout_batch(loop, trials, _batch_size(trials), record, lanes)


def checked_loop(agent: Agent, world_step: WorldStep, max_steps: int, repeats: int) -> Loop:
    """The loop, once its arguments make sense."""
    checks.check_instance("agent", agent, Agent)
    checks.check_function("world_step", world_step)
    checks.check_count("max_steps", max_steps, least=0)
    checks.check_count("repeats", repeats, most=checks.MAX_COUNT // max(max_steps, 1))
    return Loop(agent, world_step, int(max_steps), int(repeats))


@functools.partial(jax.jit, static_argnums=(0, 2))
def _rollout(loop: Loop, trial: Trial, record: bool) -> Outcome:
    def step(carry: tuple[Lane, Trajectory | None]) -> tuple[Lane, Trajectory | None]:
        lane, move = loop.step(carry[0])
        return lane, carry[1] and write_move(carry[1], move, lane.steps)

    trajectory = loop.blank_trajectory(trial, loop.max_steps) if record else None
    start = loop.begin(trial), trajectory
    lane, trajectory = fused_while_any(lambda carry: carry[0].running, step, start)
    return dataclasses.replace(lane.outcome(), trajectory=trajectory)


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 4))
def _rollout_batch(
    loop: Loop, trials: Trial, count: int, record: bool, lanes: int | None
) -> Outcome:
    pool = Pool(loop, lambda number: jax.tree.map(lambda leaf: leaf[number], trials), count)
    lanes = sizing.choose_lanes(pool, count, lanes)
    state = pool.advance(pool.start(lanes, count, count * record, loop.max_steps))
    return dataclasses.replace(state.outcomes, trajectory=state.trajectories)


def _as_arrays(name: str, trial: Trial) -> Trial:
    checks.check_instance(name, trial, Trial)
    return Trial(*(trees.as_arrays(f"{name}.{k}", v) for k, v in trial._asdict().items()))


def _batch_size(trials: Trial) -> int:
    (_, first), *others = jax.tree.leaves_with_path(trials)
    if first.ndim == 0 or len(first) == 0:
        raise ValueError(f"trials.key needs a leading axis of trials, got shape {first.shape}")
    for path, leaf in others:
        if leaf.shape[:1] != first.shape[:1]:
            raise ValueError(
                f"trials{jax.tree_util.keystr(path)} has shape {leaf.shape}, "
                f"but trials.key has a leading axis of {len(first)}"
            )
    return len(first)
