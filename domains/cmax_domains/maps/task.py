"""A map's model, world and picture. A state is `int32[2]`: column x and row y."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains._compat import tabular
from cmax_domains._grids import goal_cell
from cmax_domains.maps import instances, presets
from cmax_domains.maps.files import WALL, WATER
from cmax_domains.maps.grid import LENGTHS, MOVES, allowed_moves, optimal_lengths
from cmax_domains.maps.occupancy import OccupancyMap
from cmax_domains.maps.view import view


def domain(
    map: Path,
    scen: Path | None = None,
    known: bool = False,
    start: tuple[float, float] | None = None,
    goal: tuple[float, float] | None = None,
    metres: bool = False,
    radius: float = 0.0,
    report_cells: bool = False,
) -> cx.Domain:
    """A map, with a scenario whose problem i is seed i, or with one start and goal.

    Its agents are cmax, rtaa, q-learning, cmax++ and adaptive.

    Args:
        map: A Moving AI .map file, or the .yaml file of a ROS occupancy map.
        scen: A .scen file.
        known: Whether the model has the map. Otherwise it is an empty grid.
        start: In place of a scenario: the column and the row, from 0 at the top left.
        goal: Likewise.
        metres: Take the start and the goal in the frame of the ROS map instead, and give paths and
            costs in metres.
        radius: The robot's radius: in metres on a ROS map, and in cells on a Moving AI map.
        report_cells: With --metres, still give paths and costs in cells.
    """
    terrain, roomy, scenario, invalid, occupancy = instances.load(
        Path(map), scen and Path(scen), start, goal, metres, radius
    )
    frame = occupancy if metres and not report_cells else None
    truth = jnp.asarray(allowed_moves(roomy))
    belief = truth if known else jnp.asarray(allowed_moves(np.ones_like(terrain)))

    def optimal_cost(seed: jax.Array) -> jax.Array:
        lengths = scenario.optimal
        if radius or not scen:  # a scenario's lengths are for a point
            lengths = optimal_lengths(roomy, scenario.starts, scenario.goals)
            lengths[list(invalid)] = np.nan
        return jnp.asarray(lengths)[seed]

    def allows(moves: jax.Array, state: jax.Array, action: jax.Array) -> jax.Array:
        return (moves[state[0], state[1]].astype(jnp.int32) >> action) & 1 == 1

    def step(moves: jax.Array, state: jax.Array, action: jax.Array) -> jax.Array:
        return jnp.where(allows(moves, state, action), state + jnp.asarray(MOVES)[action], state)

    def cost(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
        return jnp.where(allows(belief, state, action), jnp.asarray(LENGTHS)[action], jnp.inf)

    def check_goal(params: None, goal: np.ndarray) -> None:
        cell = goal_cell(goal, terrain.shape, "map")
        if known and terrain[cell] == WALL:
            raise ValueError("it is inside a wall of the map")
        if known and roomy[cell] == WALL:
            raise ValueError("it is nearer to a wall of the map than the robot's radius")

    def draw(figure: Any, trial: cx.Trial, moves: cx.Trajectory, _: Mapping[str, float]) -> None:
        axes = figure.subplots()
        unseen = " (not in the model)" * (not known)
        _drawing.draw_cells(axes, terrain == WALL, "#b8bfc7", f"walls{unseen}")
        if (roomy != terrain).any():
            _drawing.draw_cells(axes, roomy != terrain, "#e6e9ec", "too near a wall")
        if (terrain == WATER).any():
            _drawing.draw_cells(axes, roomy == WATER, "#b6e3ff", "water")
        _drawing.draw_route(axes, moves.states, moves.plans, np.asarray(moves.wrong))
        _drawing.mark_goal(axes, trial.goal)
        _drawing.crop_cells(axes, terrain.shape, np.vstack([moves.states, trial.goal]))
        _drawing.add_legend(axes)
        axes.invert_yaxis()
        if frame:
            _label_in_metres(axes, frame)

    model = cx.Model(
        num_actions=len(MOVES),
        step=lambda params, state, action: step(belief, state, action),
        is_goal=lambda goal, state: (state[0] == goal[0]) & (state[1] == goal[1]),
        heuristic=_octile,
        cost=cost,
        num_states=terrain.size,
        index=lambda state: state[0] * terrain.shape[1] + state[1],
    )

    units: dict[str, Any] = {}
    if metres and occupancy:
        units |= {
            "read_goal": partial(instances.read_goal, occupancy),
            "former_options": {"report_cells": True},
        }
    if frame:
        units |= {"cost_unit": frame.resolution, "write_state": frame.point}
    return cx.Domain(
        model=model,
        world_step=lambda world, state, action: (world, step(truth, state, action)),
        make_trial=cx.Instances(_make_trial, (scenario.starts, scenario.goals)),
        presets=presets.presets(model, terrain.shape, known),
        superseded=tabular.maps(model, partial(presets.occupancy, terrain.shape), known),
        max_steps=min(max(100_000, 100 * terrain.size), 10**9),
        num_instances=len(scenario.starts),
        optimal_cost=optimal_cost,
        files=[occupancy.image] if occupancy else [],
        invalid=invalid,
        draw=draw,
        view=partial(view, terrain, known),
        check_goal=check_goal,
        **units,
    ).identified(known, roomy, scenario.starts, scenario.goals)


def _label_in_metres(axes: Any, frame: OccupancyMap) -> None:
    """The picture stays as the image is, so a turned map is measured from its own corner."""
    turned, height = bool(frame.origin[2]), frame.terrain.shape[1]
    (x, y), side = (0, 0) if turned else frame.origin[:2], frame.resolution
    axes.xaxis.set_major_formatter(lambda column, _: f"{x + (column + 0.5) * side:.4g}")
    axes.yaxis.set_major_formatter(lambda row, _: f"{y + (height - row - 0.5) * side:.4g}")
    unit = "m from the map's corner" if turned else "m"
    axes.set(xlabel=f"x, {unit}", ylabel=f"y, {unit}")


def _make_trial(ends: tuple[jax.Array, jax.Array], seed: jax.Array) -> cx.Trial:
    return cx.Trial(key=jax.random.key(seed), start=ends[0][seed], goal=ends[1][seed])


def _octile(goal: jax.Array, state: jax.Array) -> jax.Array:
    dx, dy = jnp.abs(goal - state).astype(float)
    diagonal = jnp.minimum(dx, dy)
    # √2 in two halves makes both products exact. Otherwise ties would depend on whether the
    # compiler fuses the multiply with the add, which varies with the batch size.
    coarse = 1448 / 1024
    fine = float(np.float32(math.sqrt(2))) - coarse
    return (jnp.abs(dx - dy) + coarse * diagonal) + fine * diagonal
