"""The arm for the viewer, with its boxes and its barriers."""

from collections.abc import Iterator, Mapping

import numpy as np

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains._robots.looks import Looks
from cmax_domains.reach import picture
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.contacts import Contacts

_LIKELIEST = 12
"""So many barriers are shown. All of them together would hide the arm."""


def view(
    arm: Arm,
    collider: Collider,
    looks: Looks,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> Iterator[cx.Shape]:
    """The domain's `view`."""
    boxes, wrong = np.asarray(trial.world), np.asarray(moves.wrong)
    yield from looks.shapes(arm.chain, moves.states)
    yield cx.Shape("real" if trial.params is None else "told", "box", boxes[:, 0], boxes[:, 1])
    yield cx.Shape("goal", "ball", [trial.goal], arm.tolerance)
    yield from _viewing.route(arm.chain.tips(moves.states), wrong, 0.015 * arm.scale)
    if "barrier" in settings and wrong.any():
        believed = []
        for store in picture.evidence(Contacts(arm, collider, settings["barrier"], 1, 0), moves):
            drawn = np.array(store.barriers)[np.array(store.chances) > 0]
            balls, counts = np.unique(drawn, axis=0, return_counts=True)
            believed.append(balls[np.argsort(-counts, kind="stable")[:_LIKELIEST]])
        yield _viewing.changing_balls(believed)
