"""The pushing task: its goal, heuristic, instances and world."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains._compat import pushing as earlier
from cmax_domains._physics import Motion, at_rest
from cmax_domains.pushing import physics, picture, presets
from cmax_domains.pushing import tables as generated
from cmax_domains.pushing.guide import STAND_OFF
from cmax_domains.pushing.view import view

GOAL_RADIUS = 0.05
_ROUNDING = 0.0015
_OVERSHOOT = 0.02
"""Metres by which a push may carry the cube past the end of its range, which is a soft limit."""


def domain(
    obstacles: bool = True,
    lattice_goal: bool = True,
    tables: generated.Family | None = None,
    known: bool = False,
) -> cx.Domain:
    """Pushing a cube round obstacles that the model does not have.

    Args:
        obstacles: Whether the world has its obstacles. Without them the model is right.
        lattice_goal: Test the goal on the model's lattice, with a radius 1.5 mm stricter.
        tables: Generate each seed's table from this family, with native MuJoCo as the world.
        known: Give the model the generated table, and native MuJoCo too.
    """
    if tables is not None and not obstacles:
        raise ValueError("tables always have obstacles: leave out --no-obstacles")
    if tables is not None:
        return _on_tables(tables, lattice_goal, known)
    if known:
        raise ValueError("known needs --tables; on the usual table, use --agent true-model")
    push = physics.pusher(obstacles)

    def world_step(world: Motion, state: jax.Array, action: jax.Array) -> tuple[Motion, jax.Array]:
        world = push(world, action)
        return world, world.qpos

    model = make_model(False, lattice_goal)
    return cx.Domain(
        model=model,
        world_step=world_step,
        make_trial=make_trial,
        presets=presets.presets(model, make_model(obstacles, lattice_goal)),
        superseded=earlier.superseded(model),
        max_steps=1000,
        seeds=4,
        draw=picture.painter(obstacles, GOAL_RADIUS),
        view=partial(view, obstacles, GOAL_RADIUS),
        check_goal=_check_goal,
    ).identified(obstacles, lattice_goal)


def _on_tables(family: generated.Family, lattice_goal: bool, known: bool) -> cx.Domain:
    if family not in ("mixed", *generated.FAMILIES):
        raise ValueError(
            f"tables must be mixed or one of {', '.join(generated.FAMILIES)}; got {family!r}"
        )
    model = make_model(False, lattice_goal)
    agents = presets.presets(model, model)
    del agents["paper"]["true-model"]
    last = earlier.superseded(model)["tuned"][-1]
    if known:
        model = dataclasses.replace(model, step=generated.true_step())
        agents, last = {"tuned": presets.tuned(model)}, earlier.guided(model)
    return cx.Domain(
        model=model,
        world_step=generated.world_step(),
        make_trial=partial(generated.make_trial, family, known),
        presets=agents,
        superseded={"tuned": [last]},
        max_steps=400,
        seeds=12,
        draw=picture.painter(True, GOAL_RADIUS, known),
        view=partial(view, True, GOAL_RADIUS),
        check_goal=_check_goal,
    )


def make_model(obstacles: bool, lattice_goal: bool = True) -> cx.Model:
    """The model. A goal is the cube's wanted x and y."""
    return cx.Model(
        num_actions=len(physics.MOVES),
        step=physics.model_step(obstacles),
        is_goal=_on_lattice_at_goal if lattice_goal else _at_goal,
        heuristic=_heuristic,
    )


def make_trial(seed: jax.Array) -> cx.Trial:
    """The cube on one side of the middle obstacle and the goal on the other."""
    instance_key, agent_key = jax.random.split(jax.random.key(seed))
    coin, *draws = jax.random.uniform(instance_key, (5,), jnp.float32).astype(float)
    left = jnp.array([-0.15 + 0.05 * draws[0], -0.075 + 0.15 * draws[1]])
    right = jnp.array([0.15 + 0.05 * draws[2], -0.075 + 0.15 * draws[3]])
    cube, goal = jnp.where(coin < 0.5, left, right), jnp.where(coin < 0.5, right, left)
    usual, aside = jnp.array([0.14, 0.0]), jnp.array([0.10, 0.15])
    gripper = jnp.where((jnp.abs(cube - usual) <= 0.045).all(), aside, usual)
    start = jnp.concatenate([gripper, cube, jnp.zeros(1)])
    return cx.Trial(key=agent_key, start=start, goal=goal, world=at_rest(start))


def _check_goal(params: generated.Layout | None, goal: np.ndarray) -> None:
    """No obstacle is thick enough to keep the cube further than `GOAL_RADIUS` from a goal in it."""
    limit = physics.scene(False).jnt_range[2, 1]
    if np.linalg.norm(np.maximum(np.abs(goal) - limit - _OVERSHOOT, 0)) > GOAL_RADIUS:
        raise ValueError(
            f"it is off the table: the cube's x and y stay within ±{limit:g} m, and it has to come "
            f"within {GOAL_RADIUS:g} m of the goal"
        )


def _at_goal(goal: jax.Array, state: jax.Array) -> jax.Array:
    return jnp.linalg.norm(state[2:4] - goal) <= GOAL_RADIUS


def _on_lattice_at_goal(goal: jax.Array, state: jax.Array) -> jax.Array:
    # If rounding alone could carry a cube into the goal, every move that leaves it untouched would
    # seem to finish the task. The margin keeps the real cube within the radius.
    return jnp.linalg.norm(physics.snap(state)[2:4] - goal) <= GOAL_RADIUS - _ROUNDING


def _heuristic(goal: jax.Array, state: jax.Array) -> jax.Array:
    """Strides to get behind the cube, plus strides to push it to the goal."""
    gripper, cube = state[:2], state[2:4]
    towards_goal = (goal - cube) / jnp.maximum(jnp.linalg.norm(goal - cube), 1e-6)
    behind = cube - STAND_OFF * towards_goal
    return (jnp.abs(gripper - behind).sum() + jnp.abs(cube - goal).sum()) / physics.STRIDE
