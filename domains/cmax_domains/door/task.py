"""Two rooms joined by two spring-loaded doors. A state is `int32[2]`: x and y.

The model knows the wall and its doorways, but not that a door throws the robot aside as it passes.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains._compat import tabular
from cmax_domains._grids import goal_cell

SIZE = np.array([15, 13], np.int32)
WALL = 7
MOVES = np.array([[-1, 0], [0, 1], [0, -1], [1, 0]], np.int32)
_CELLS = np.indices(tuple(SIZE), np.int32).reshape(2, -1).T


class Doors(NamedTuple):
    """The truth about the two doors."""

    rows: jax.Array  # int32[2]
    throws: jax.Array  # int32[2]: how far along y each one deflects


def domain() -> cx.Domain:
    """Spring-loaded doors: every route needs a move that the model gets wrong."""
    model = cx.Model(
        num_actions=len(MOVES),
        step=_step,
        is_goal=lambda goal, state: (state == goal).all(),
        heuristic=lambda goal, state: jnp.abs(goal - state).sum(),
        num_states=len(_CELLS),
        index=_index,
    )

    def optimal_cost(seed: jax.Array) -> jax.Array:
        trial, truth = _make_trial(seed), dataclasses.replace(model, step=_true_step)
        return cx.cost_to_go(truth, _CELLS, trial.goal, trial.world)[_index(trial.start)]

    search: dict[str, Any] = {"expansions": 5, "penalty": float(len(_CELLS))}
    paper = {
        "cmax": partial(cx.cmax, model, **search),
        "rtaa": partial(cx.rtaa, model, expansions=5),
        "cmax++": partial(cx.cmaxpp, model, expansions=5),
        "adaptive": partial(cx.adaptive, model, **search, slack=4.0, decay=0.5),
    }
    tuned = {name: partial(recipe, expansions=len(_CELLS)) for name, recipe in paper.items()}
    tuned["cmax"] = partial(
        _retrying, model, **tuned["cmax"].keywords, doubt=0.0, fall_back_after=len(_CELLS)
    )
    return cx.Domain(
        model=model,
        world_step=lambda doors, state, action: (doors, _true_step(doors, state, action)),
        make_trial=_make_trial,
        presets={"tuned": tuned, "paper": paper},
        superseded=tabular.door(model),
        seeds=20,
        optimal_cost=optimal_cost,
        draw=_draw,
        check_goal=_check_goal,
    ).identified()


def _retrying(model: cx.Model, *, penalty: float, doubt: float, **search: Any) -> cx.Agent:
    """Every way is through a door, so a failure adds no more than one move's cost."""
    return cx.planner(model, cx.Retry(penalty, doubt), **search)


def _index(state: jax.Array) -> jax.Array:
    return state[0] * SIZE[1] + state[1]


def _step(rows: jax.Array, state: jax.Array, action: jax.Array) -> jax.Array:
    target = jnp.clip(state + jnp.asarray(MOVES)[action], 0, SIZE - 1)
    return jnp.where((target[0] == WALL) & (rows != target[1]).all(), state, target)


def _true_step(doors: Doors, state: jax.Array, action: jax.Array) -> jax.Array:
    target = _step(doors.rows, state, action)
    passing = (state[0] == WALL) & (target[0] > WALL) & (doors.rows == state[1])
    thrown = target.at[1].add(jnp.where(passing, doors.throws, 0).sum(dtype=jnp.int32))
    return jnp.clip(thrown, 0, SIZE - 1)


def _make_trial(seed: jax.Array) -> cx.Trial:
    instance_key, agent_key = jax.random.split(jax.random.key(seed))
    lowest, highest = jnp.array([0, 0, 3, 7, 1, 1]), jnp.array([12, 12, 5, 9, 3, 3])
    draws = jax.random.randint(instance_key, (6,), lowest, highest + 1, jnp.int32)
    start, goal = jnp.column_stack([np.array([0, SIZE[0] - 1], np.int32), draws[:2]])
    rows, strengths = draws[2:4], draws[4:]
    # Always away from the goal, so no wrong move does better than the model predicts.
    doors = Doors(rows, jnp.where(rows >= goal[1], strengths, -strengths))
    return cx.Trial(key=agent_key, start=start, goal=goal, params=rows, world=doors)


def _check_goal(rows: jax.Array, goal: np.ndarray) -> None:
    x, y = goal_cell(goal, SIZE)
    if x == WALL and y not in rows.tolist():
        raise ValueError(f"it is inside the wall, whose doorways are at y = {rows.tolist()}")


def _draw(figure: Any, trial: cx.Trial, moves: cx.Trajectory, _: Mapping[str, float]) -> None:
    axes, wall = figure.subplots(), np.zeros(SIZE, bool)
    wall[WALL] = ~np.isin(np.arange(SIZE[1]), trial.params)
    _drawing.draw_cells(axes, wall, "#b8bfc7", "wall (in the model)")
    _drawing.draw_route(axes, moves.states, moves.plans, np.asarray(moves.wrong))
    _drawing.mark_goal(axes, trial.goal)
    _drawing.add_legend(axes)
