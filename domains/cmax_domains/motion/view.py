"""The arm for the viewer, among what it was told of, what it was not, and what it guesses."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains._robots.looks import Looks
from cmax_domains.motion.problems import Problem
from cmax_domains.motion.shapes import PLANE_SIDE, Obstacles, Shape

_MARK, _GOAL, _PLANE = 0.015, 0.03, 1.5
"""In metres: the radii of a bump's mark and of the goal's, and how far a plane is drawn."""


class View:
    """The domain's `view`. `cmax` builds the agent that guesses, from its settings."""

    def __init__(
        self, problems: list[Problem], looks: Looks, cmax: Callable[..., cx.Agent]
    ) -> None:
        self._problems, self._looks, self._cmax = problems, looks, functools.cache(cmax)

    def __call__(
        self, trial: cx.Trial, moves: cx.Trajectory, settings: Mapping[str, float]
    ) -> Iterator[cx.Shape]:
        """The trial's shapes."""
        screws, goal, wrong = trial.params.body.screws, trial.goal.goal, np.asarray(moves.wrong)
        problem = min(
            self._problems,
            key=lambda p: (
                np.abs(p.start - trial.start).sum() + np.abs(p.robot.linkage.screws - screws).sum()
            ),
        )
        chain, own = problem.robot.chain, sum(piece.frame > 0 for piece in problem.robot.links)
        yield from self._looks.shapes(chain, moves.states)
        if carried := problem.assembly.pieces[own:]:
            bodies = _viewing.body_poses(
                chain.model, np.vstack([chain.rest, chain.qpos(moves.states)])
            )
            for shape, _, link in carried:
                motions = bodies[link, 1:] @ np.linalg.inv(bodies[link, 0])
                yield _viewing.moving("robot", _viewing.wrapped(shape.outline()), motions)
        yield from _solids("told", trial.params.obstacles, problem.assembly.fixed)
        yield from _solids("real", trial.world.hidden, [])
        aim = goal.tool[:, 3] if goal.is_place else chain.tips(goal.joints[None])[0]
        yield cx.Shape("goal", "ball", [aim], _GOAL)
        tips, felt = chain.tips(moves.states), moves.contacts
        touched = np.where(felt.has_point[:, None], felt.point, tips[1:])
        yield from _viewing.route(tips, wrong, _MARK, touched)
        if "radius" in settings and wrong.any():
            yield _viewing.changing_balls([*_guesses(self._cmax(**settings), trial, moves)])


def _solids(role: str, obstacles: Obstacles, links: list[Shape]) -> Iterator[cx.Shape]:
    """Without the robot's own fixed `links`, which the model counts among its obstacles."""
    for row in range(obstacles.count):
        vertices = obstacles.vertices[row]
        if not any(np.allclose(vertices, link.padded, atol=1e-6) for link in links):
            points = Shape("", vertices.T, obstacles.balls[row], np.eye(3)).outline()
            points = points.clip(-_PLANE, _PLANE) if np.ptp(points) > PLANE_SIDE else points
            yield cx.Shape(role, _viewing.wrapped(points), np.zeros((1, 3)))


def _guesses(agent: cx.Agent, trial: cx.Trial, moves: cx.Trajectory) -> Iterator[np.ndarray]:
    """The agent's own balls after each move, from showing it the moves again."""
    memory = _blank(agent, *trial[:4])
    for row, action in enumerate(moves.actions):
        felt = jax.tree.map(lambda leaf, row=row: leaf[row], moves.contacts)
        move = moves.states[row], action, moves.states[row + 1]
        memory = _observe(agent, memory, *move, moves.predicted[row], felt)
        anchors, inwards, radii = map(np.asarray, memory.learnt.touches[:3])
        yield np.vstack([anchors + inwards * radii, radii]).T[radii > 0]


_blank = jax.jit(cx.Agent.init, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _observe(agent: cx.Agent, memory: cx.Memory, *move: Any) -> cx.Memory:
    state, action, reached, predicted, contact = move
    return agent.observe(memory, state, action, reached, predicted=predicted, contact=contact)[0]
