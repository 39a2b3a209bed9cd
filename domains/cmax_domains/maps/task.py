"""A map's model, world, presets and picture. A state is `int32[2]`: column x and row y."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains.maps.files import read_map, read_scenario

MOVES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [1, -1], [-1, 1], [-1, -1]], np.int32)
_LENGTHS = np.linalg.norm(MOVES, axis=1)


def domain(map: Path, scen: Path, known: bool = False) -> cx.Domain:
    """A Moving AI map. Seed i is the scenario's problem i.

    Args:
        map: The .map file.
        scen: The .scen file.
        known: Whether the model has the map. Otherwise it is an empty grid.
    """
    passable = read_map(Path(map))
    scenario = read_scenario(Path(scen), passable)
    truth = _allowed_moves(passable)
    belief = truth if known else _allowed_moves(np.ones_like(passable))

    def allows(moves: jax.Array, state: jax.Array, action: jax.Array) -> jax.Array:
        return (moves[state[0], state[1]].astype(jnp.int32) >> action) & 1 == 1

    def step(moves: jax.Array, state: jax.Array, action: jax.Array) -> jax.Array:
        return jnp.where(allows(moves, state, action), state + jnp.asarray(MOVES)[action], state)

    def cost(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
        return jnp.where(allows(belief, state, action), jnp.asarray(_LENGTHS)[action], jnp.inf)

    def make_trial(seed: jax.Array) -> cx.Trial:
        start, goal = jnp.asarray(scenario.starts)[seed], jnp.asarray(scenario.goals)[seed]
        return cx.Trial(key=jax.random.key(seed), start=start, goal=goal)

    def draw(figure: Any, trial: cx.Trial, moves: cx.Trajectory, _: Mapping[str, float]) -> None:
        axes = figure.subplots()
        _drawing.draw_cells(
            axes, ~passable, "#b8bfc7", "walls" + " (not in the model)" * (not known)
        )
        _drawing.draw_route(axes, moves.states, moves.plans, np.asarray(moves.wrong))
        _drawing.mark_goal(axes, trial.goal)
        _drawing.add_legend(axes)
        axes.invert_yaxis()

    model = cx.Model(
        num_actions=len(MOVES),
        step=lambda params, state, action: step(belief, state, action),
        is_goal=lambda goal, state: (state[0] == goal[0]) & (state[1] == goal[1]),
        heuristic=_octile,
        cost=cost,
        num_states=passable.size,
        index=lambda state: state[0] * passable.shape[1] + state[1],
    )

    def agent(
        build: Callable[..., cx.Agent], deep: bool, expansions: int, **rest: float
    ) -> cx.Agent:
        # A wrong move here is a wall, so a value above every possible path proves the goal cut off.
        longest_path = math.sqrt(2) * passable.size
        keep_plan = deep or expansions >= passable.size
        return build(model, expansions, give_up_above=longest_path, keep_plan=keep_plan, **rest)

    paper = {
        "cmax": partial(agent, cx.cmax, False, expansions=5, penalty=1e9),
        "rtaa": partial(agent, cx.rtaa, False, expansions=5),
        "q-learning": partial(cx.q_learning, model, epsilon=0.1),
        "cmax++": partial(cx.cmaxpp, model, expansions=5),
        "adaptive": partial(cx.adaptive, model, expansions=5, penalty=1e9, slack=4.0, decay=0.5),
    }
    tuned = {"cmax": partial(agent, cx.cmax, True, expansions=128, penalty=1e9)}
    return cx.Domain(
        model=model,
        world_step=lambda world, state, action: (world, step(truth, state, action)),
        make_trial=make_trial,
        presets={"tuned": tuned, "paper": paper},
        max_steps=min(max(100_000, 100 * passable.size), 10**9),
        num_instances=len(scenario.starts),
        optimal_cost=lambda seed: jnp.asarray(scenario.optimal)[seed],
        draw=draw,
    ).identified(known, passable, scenario.starts, scenario.goals)


def _allowed_moves(passable: np.ndarray) -> jax.Array:
    """Bit a of each cell: whether move a stays on passable cells and cuts no corner."""
    width, height = passable.shape
    padded = np.pad(passable, 1)

    def shifted(dx: int, dy: int) -> np.ndarray:
        return padded[1 + dx : 1 + dx + width, 1 + dy : 1 + dy + height]

    allowed = [shifted(dx, dy) & shifted(dx, 0) & shifted(0, dy) for dx, dy in MOVES]
    return jnp.asarray(np.packbits(allowed, axis=0, bitorder="little")[0])


def _octile(goal: jax.Array, state: jax.Array) -> jax.Array:
    dx, dy = jnp.abs(goal - state).astype(float)
    diagonal = jnp.minimum(dx, dy)
    # √2 in two halves makes both products exact. Otherwise ties would depend on whether the
    # compiler fuses the multiply with the add, which varies with the batch size.
    coarse = 1448 / 1024
    fine = float(np.float32(math.sqrt(2))) - coarse
    return (jnp.abs(dx - dy) + coarse * diagonal) + fine * diagonal
