"""The icy grid's model, world, presets and picture. A state is `int32[2]`: x and y."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains._compat import tabular
from cmax_domains._grids import goal_cell
from cmax_domains.icy_grid import instances as icy_instances

MOVES = np.array([[-1, 0], [0, 1], [0, -1], [1, 0]], np.int32)
"""The order settles ties and matters greatly: +x first would exploit the instance generator."""
_SIZES = range(6, 4097)
_GREEDY: dict[str, Any] = {
    "expansions": 1,  # where most of the model is wrong, looking further ahead misleads
    "weight": 3.0,  # so that going on beats going back over known ground
    "doubt": 0.0,  # a wrong move is corrected, so one more move's cost for each failure is enough
}


def domain(
    ice: float = 0.4,
    size: int = 100,
    slip: Literal["reverse", "double"] = "reverse",
    instances: Path | None = None,
) -> cx.Domain:
    """A grid whose model does not know about the ice.

    Args:
        ice: The probability that a cell is ice.
        size: The cells along each side.
        slip: What ice does to a move along x.
        instances: An .npz file of instances to use instead of random ones.
    """
    if not 0 <= ice <= 1:
        raise ValueError(f"ice must be from 0 to 1, got {ice}")
    if size not in _SIZES:
        raise ValueError(f"size must be from {_SIZES[0]} to {_SIZES[-1]}, got {size}")
    if slip not in ("reverse", "double"):
        raise ValueError(f"slip must be reverse or double, got {slip!r}")
    stored = None if instances is None else icy_instances.load(instances, ice, size)

    def step(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
        return jnp.clip(state + jnp.asarray(MOVES)[action], 0, size - 1)

    def true_step(cells: jax.Array, state: jax.Array, action: jax.Array) -> jax.Array:
        along_x = jnp.where(cells[state[0], state[1]], -1 if slip == "reverse" else 2, 1)
        return jnp.clip(state + jnp.asarray(MOVES)[action].at[0].multiply(along_x), 0, size - 1)

    def make_trial(seed: jax.Array) -> cx.Trial:
        instance_key, agent_key = jax.random.split(jax.random.key(seed))
        if stored is None:
            cells, start, goal = icy_instances.generate(instance_key, size, ice)
        else:
            cells, start, goal = (field[seed] for field in stored)
        return cx.Trial(key=agent_key, start=start, goal=goal, world=cells)

    model = cx.Model(
        num_actions=len(MOVES),
        step=step,
        is_goal=lambda goal, state: (state[0] == goal[0]) & (state[1] == goal[1]),
        heuristic=lambda goal, state: abs(state[0] - goal[0]) + abs(state[1] - goal[1]),
        num_states=size * size,
        index=lambda state: state[0] * size + state[1],
    )

    def optimal_cost(seed: jax.Array) -> jax.Array:
        trial, truth = make_trial(seed), dataclasses.replace(model, step=true_step)
        cells = jnp.indices((size, size), jnp.int32).reshape(2, -1).T
        values = cx.cost_to_go(truth, cells, trial.goal, trial.world)
        return values[trial.start[0] * size + trial.start[1]]

    def check_goal(params: None, goal: np.ndarray) -> None:
        goal_cell(goal, (size, size))

    penalty = float(size * size)
    paper = {
        "cmax": partial(cx.cmax, model, expansions=5, penalty=penalty),
        "rtaa": partial(cx.rtaa, model, expansions=5),
        "q-learning": partial(cx.q_learning, model, epsilon=0.3),
        "cmax++": partial(cx.cmaxpp, model, expansions=5),
        "adaptive": partial(
            cx.adaptive, model, expansions=5, penalty=penalty, slack=4.0, decay=0.5
        ),
    }
    tuned = {"cmax": partial(_greedy, model, **_GREEDY, penalty=penalty, fall_back_after=size**2)}
    return cx.Domain(
        model=model,
        world_step=lambda cells, state, action: (cells, true_step(cells, state, action)),
        make_trial=make_trial,
        presets={"tuned": tuned, "paper": paper},
        superseded=tabular.icy_grid(model),
        max_steps=100_000,
        seeds=50 if stored is None else None,
        num_instances=None if stored is None else len(stored.ice),
        optimal_cost=optimal_cost,
        draw=_draw,
        check_goal=check_goal,
    ).identified(ice, size, slip, stored)


def _greedy(model: cx.Model, *, penalty: float, doubt: float, **search: Any) -> cx.Agent:
    """A move that the ice turns round is still of use, so the agent plans with where it led."""
    return cx.planner(model, cx.Retry(penalty, doubt), cx.Redirect(dead_ends=False), **search)


def _draw(
    figure: Any, trial: cx.Trial, moves: cx.Trajectory, settings: Mapping[str, float]
) -> None:
    axes = figure.subplots()
    _drawing.draw_cells(axes, trial.world, "#c9e6f7", "ice (not in the model)")
    _drawing.draw_route(axes, moves.states, moves.plans, np.asarray(moves.wrong))
    _drawing.mark_goal(axes, trial.goal)
    _drawing.crop_cells(axes, trial.world.shape, np.vstack([moves.states, trial.goal]))
    _drawing.add_legend(axes)
