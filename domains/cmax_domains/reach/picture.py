"""The arm in three dimensions, with its obstacles and its barriers."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains._robots import solids
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.contacts import Contacts, Evidence


def draw(
    arm: Arm,
    collider: Collider,
    figure: Any,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> None:
    """The domain's `draw`."""
    axes = figure.add_subplot(projection="3d", computed_zorder=False)
    model = arm.chain.model
    data = arm.chain.at_rest()
    tips = arm.chain.tips(moves.states)
    moving = arm.linkage.frame_of[model.geom_bodyid] > 0
    seen = [tips, trial.goal[None]]
    for state, colour, alpha, label in (
        (moves.states[0], "#8c959f", 0.12, "arm at the start"),
        (moves.states[-1], "#8250df", 0.45, "arm now"),
    ):
        arm.chain.place(data, state)
        shapes = [solids.polytope(model, data, geom) for geom in np.flatnonzero(moving)]
        _drawing.draw_solids(axes, shapes, colour, alpha, label)
        seen += shapes
    boxes = [centre + solids.CORNERS * half for centre, half in trial.world]
    low, high = _drawing.frame_space(axes, np.vstack(seen + boxes))
    fixed = [solids.drawn(model, data, geom, low, high) for geom in np.flatnonzero(~moving)]
    _drawing.draw_solids(axes, fixed, _drawing.OBSTACLE, 0.15, "in the model")
    _drawing.draw_solids(
        axes, boxes, "#9a6700", 0.25, "box, known" if trial.params is not None else "hidden box"
    )
    if "barrier" in settings and moves.wrong.any():
        *_, last = evidence(Contacts(arm, collider, settings["barrier"], 1, 0), moves)
        balls = np.unique(np.array(last.barriers)[np.array(last.chances) > 0], axis=0)
        shapes = [ball[:3] + ball[3] * solids.unit_ball() for ball in balls]
        _drawing.draw_solids(axes, shapes, _drawing.BARRIER, 0.06, "barriers")
    plans = np.array([arm.chain.tips(plan) for plan in moves.plans[-1:]])
    _drawing.draw_route(axes, tips, plans, np.asarray(moves.wrong), "tip")
    _drawing.mark_goal(axes, trial.goal)
    _drawing.add_legend(axes)


def evidence(contacts: Contacts, moves: cx.Trajectory) -> Iterator[Evidence]:
    """What the arm makes of its bumps, after each move."""
    store = contacts.no_evidence(moves.states[0])
    for move in zip(moves.states, moves.actions, moves.states[1:], moves.wrong, strict=False):
        store = _learn(contacts, store, *move)
        yield store


# Compiled once for all the frames of an animation.
_learn = jax.jit(Contacts.after_move, static_argnums=0)
