"""The arm for the viewer, among what it was told of, what it was not, and what it guesses."""

import functools
import hashlib
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains._robots.looks import Looks
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.assembly import Robot
from cmax_domains.motion.body import Body
from cmax_domains.motion.problems import Problem
from cmax_domains.motion.shapes import PLANE_SIDE, Obstacles, Shape

_MARK, _GOAL, _PLANE = 0.015, 0.03, 1.5
"""In metres: the radii of a bump's mark and of the goal's, and how far a plane is drawn."""


def view(
    arm: Arm,
    problems: list[Problem],
    looks: Looks,
    cmax: Callable[..., cx.Agent],
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> Iterator[cx.Shape]:
    """The domain's `view`. `cmax` builds the agent that guesses, from its settings."""
    body, goal, wrong = trial.params.body, trial.goal.goal, np.asarray(moves.wrong)
    # The problems of a folder may hold the other joints differently, which shows in their pieces.
    robot = min(dict.fromkeys(p.robot for p in problems), key=lambda r: _unlikeness(r, body))
    chain, own = robot.chain, sum(piece.frame > 0 for piece in robot.links)
    yield from looks.shapes(chain, moves.states)
    if carried := [n for n in range(own, len(body.radii)) if body.radii[n] > 0]:
        bodies = _viewing.body_poses(chain.model, np.vstack([chain.rest, chain.qpos(moves.states)]))
        for piece in carried:
            motions = bodies[body.links[piece], 1:] @ np.linalg.inv(bodies[body.links[piece], 0])
            outline = Shape("", body.vertices[piece].T, body.balls[piece], np.eye(3)).outline()
            yield _viewing.moving("robot", _viewing.wrapped(outline), motions)
    known, hidden = trial.params.obstacles, trial.world.hidden
    # Without the robot's own fixed links, which the model counts among its obstacles.
    yield from _solids("told", known, np.flatnonzero(known.padded), body.centres[0])
    yield from _solids("real", hidden, range(hidden.count), body.centres[0])
    aim = goal.tool[:, 3] if goal.is_place else chain.tips(goal.joints[None])[0]
    yield cx.Shape("goal", "ball", [aim], _GOAL)
    tips, felt = chain.tips(moves.states), moves.contacts
    touched = np.where(felt.has_point[:, None], felt.point, tips[1:])
    yield from _viewing.route(tips, wrong, _MARK, touched)
    if "radius" in settings and wrong.any():
        yield _viewing.changing_balls([*_guesses(*_learner(cmax, arm, **settings), trial, moves)])


def _unlikeness(robot: Robot, body: Body) -> float:
    pieces = np.array([piece.shape.padded for piece in robot.links if piece.frame])
    apart = np.abs(pieces - body.vertices[: len(pieces)]).sum()
    return float(apart + np.abs(robot.linkage.screws - body.screws).sum())


def _solids(
    role: str, obstacles: Obstacles, rows: Iterable[int], near: np.ndarray
) -> Iterator[cx.Shape]:
    """Of a plane, or of any shape as large, only the part that is `near` the arm."""
    for row in rows:
        points = Shape("", obstacles.vertices[row].T, obstacles.balls[row], np.eye(3)).outline()
        if np.ptp(points, axis=0).max() > PLANE_SIDE:
            axes, centre = obstacles.axes[row], obstacles.centres[row]
            along = (points - centre) @ axes
            middle = ((near - centre) @ axes).clip(along.min(axis=0), along.max(axis=0))
            points = centre + along.clip(middle - _PLANE, middle + _PLANE) @ axes.T
        yield cx.Shape(role, _viewing.wrapped(points), np.zeros((1, 3)))


@functools.cache
def _learner(cmax: Callable[..., cx.Agent], arm: Arm, **settings: float) -> tuple[Any, Any]:
    """The agent's `init` and `observe`, kept on disk so that a repeated run need not trace them."""
    agent, digest = cmax(**settings), hashlib.sha256()
    for fact in jax.tree.leaves(arm.chain.content()):
        digest.update(repr(np.shape(fact)).encode() + np.asarray(fact).tobytes())

    def observe(memory: cx.Memory, move: Any, predicted: jax.Array, contact: Any) -> cx.Memory:
        return agent.observe(memory, *move, predicted=predicted, contact=contact)[0]

    key = f"motion's view {digest.hexdigest()} {arm.stride} {settings}"
    return cx.keep_compiled(agent.init, key), cx.keep_compiled(observe, key)


def _guesses(
    init: Any, observe: Any, trial: cx.Trial, moves: cx.Trajectory
) -> Iterator[np.ndarray]:
    """The agent's own balls after each move, from showing it the moves again."""
    memory = init(*trial[:4])
    for row, action in enumerate(moves.actions):
        felt = jax.tree.map(operator.itemgetter(row), moves.contacts)
        move = moves.states[row], action, moves.states[row + 1]
        memory = observe(memory, move, moves.predicted[row], felt)
        anchors, inwards, radii = map(np.asarray, memory.learnt.touches[:3])
        yield np.vstack([anchors + inwards * radii, radii]).T[radii > 0]
