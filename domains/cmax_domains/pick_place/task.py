"""The pick and place task. A state is `int32[3]`: the cell of the wrist's centre."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains._compat import tabular
from cmax_domains._grids import goal_cell
from cmax_domains.pick_place import statics
from cmax_domains.pick_place.statics import CELLS, SIDE

START, GOAL = np.array([15, 3, 0], np.int32), np.array([15, 17, 0], np.int32)
BOX = np.array([[9, 5, 0], [19, 15, 5]])
MOVES = np.kron(np.eye(3), [[-1], [1]]).astype(np.int32)
_MAX_PAYLOAD = 1000
_TUNED: dict[str, Any] = {
    "expansions": 128,  # states
    "radius": 2.0,  # cells; a load that is too heavy here is too heavy nearby
    "doubt": 16.0,  # moves, for each failure
    "fall_back_after": 200,  # moves: several times the way round the box
}


def domain(payload: float = 1.2) -> cx.Domain:
    """Carrying an object round a box. The model knows the box, but not the object's weight.

    Args:
        payload: The object's mass in kg.
    """
    if not 0 <= payload <= _MAX_PAYLOAD:
        raise ValueError(f"payload must be from 0 to {_MAX_PAYLOAD} kg, got {payload}")
    scene = statics.loaded_arm(payload)
    angles = statics.poses(statics.ORIGIN + CELLS * statics.SPACING)
    in_box = ((BOX[0] <= CELLS) & (BOX[1] >= CELLS)).all(axis=1)
    free = statics.within_limits(scene, angles) & ~in_box
    torques = statics.holding_torques(scene, angles)
    holdable = (np.abs(torques) <= scene.jnt_actfrcrange[:, 1]).all(axis=1)

    def index(state: jax.Array) -> jax.Array:
        return (state[0] * SIDE + state[1]) * SIDE + state[2]

    def move_within(cells: np.ndarray, state: jax.Array, action: jax.Array) -> jax.Array:
        target = jnp.clip(state + jnp.asarray(MOVES)[action], 0, SIDE - 1)
        return jnp.where(jnp.asarray(cells)[index(target)], target, state)

    def model_within(cells: np.ndarray) -> cx.Model:
        """With its own exact cost-to-go for a heuristic."""
        model = cx.Model(
            num_actions=len(MOVES),
            step=lambda params, state, action: move_within(cells, state, action),
            is_goal=lambda goal, state: index(state) == index(goal),
            heuristic=lambda goal, state: 0,
            num_states=len(CELLS),
            index=index,
        )
        exact = jax.jit(partial(cx.cost_to_go, model))(CELLS, GOAL)
        return dataclasses.replace(model, heuristic=lambda goal, state: exact[index(state)])

    def check_goal(params: None, goal: np.ndarray) -> None:
        cell = np.ravel_multi_index(goal_cell(goal, (SIDE,) * 3), (SIDE,) * 3)
        if in_box[cell]:
            raise ValueError("it is inside the box")
        if not free[cell]:
            raise ValueError("it is out of reach, since a joint would have to pass its limit")

    model, truth = model_within(free), model_within(free & holdable)
    paper = {
        "cmax": partial(cx.cmax, model, expansions=3, penalty=float(len(CELLS))),
        "rtaa": partial(cx.rtaa, model, expansions=3),
        "cmax++": partial(cx.cmaxpp, model, expansions=3),
        "adaptive": partial(cx.adaptive, model, expansions=3, penalty=1e9, slack=4.0, decay=0.5),
        "true-model": partial(cx.rtaa, truth, expansions=3),
    }
    tuned = {"cmax": partial(_with_spheres, model, **_TUNED, penalty=float(len(CELLS)))}
    return cx.Domain(
        model=model,
        world_step=lambda world, state, action: (world, truth.step(None, state, action)),
        make_trial=lambda seed: cx.Trial(jax.random.key(seed), START, GOAL),
        presets={"tuned": tuned, "paper": paper},
        superseded=tabular.pick_place(model),
        seeds=1,
        optimal_cost=lambda seed: truth.heuristic(GOAL, START),
        draw=partial(_draw, CELLS[free & ~holdable]),
        check_goal=check_goal,
    ).identified(payload, free, holdable)


def _with_spheres(
    model: cx.Model, *, penalty: float, doubt: float, radius: float, **search: Any
) -> cx.Agent:
    retry = cx.Retry(penalty, doubt, incorrect=cx.Spheres(radius=radius))
    return cx.planner(model, retry, make_room=True, **search)


def _draw(
    too_heavy: np.ndarray,
    figure: Any,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> None:
    axes = figure.add_subplot(projection="3d", computed_zorder=False)
    axes.bar3d(*BOX[0] - 0.5, *BOX[1] - BOX[0] + 1, color=_drawing.OBSTACLE, alpha=0.25)
    axes.plot([], [], [], "s", color=_drawing.OBSTACLE, label="box (in the model)")
    axes.plot(
        *too_heavy.T, ".", color="#8250df", markersize=1.5, alpha=0.3, label="too heavy to hold"
    )
    around, up = np.meshgrid(np.linspace(0, 2 * np.pi, 17), np.linspace(0, np.pi, 9))
    ball = np.stack([np.cos(around) * np.sin(up), np.sin(around) * np.sin(up), np.cos(up)])
    for centre in moves.states[:-1][moves.wrong] if "radius" in settings else ():
        surface = centre[:, None, None] + settings["radius"] * ball
        axes.plot_surface(*surface, color=_drawing.WRONG, alpha=0.15, shade=False)
    _drawing.draw_route(axes, moves.states, moves.plans, np.asarray(moves.wrong), "wrist")
    _drawing.mark_goal(axes, trial.goal)
    axes.set(xlim=(0, SIDE), ylim=(0, SIDE), zlim=(0, SIDE), xlabel="x", ylabel="y", zlabel="z")
    axes.set(xticks=range(0, SIDE, 5), yticks=range(0, SIDE, 5), zticks=range(0, SIDE, 5))
    axes.view_init(elev=22, azim=-155)
    _drawing.add_legend(axes)
