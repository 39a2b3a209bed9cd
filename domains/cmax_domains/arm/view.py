"""The arm for the viewer. What its agents believe lies in joint space, so it is not shown."""

from collections.abc import Iterator, Mapping

import numpy as np

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains._robots.looks import Looks
from cmax_domains.arm.chain import Arm


def view(
    arm: Arm,
    looks: Looks,
    tolerance: float,
    trial: cx.Trial,
    moves: cx.Trajectory,
    settings: Mapping[str, float],
) -> Iterator[cx.Shape]:
    """The domain's `view`."""
    poses = arm.first_centres + np.asarray(moves.states) * arm.bin_widths
    yield from looks.shapes(arm.chain, poses)
    yield cx.Shape("goal", "ball", [trial.goal], tolerance)
    yield from _viewing.route(arm.chain.tips(poses), np.asarray(moves.wrong), tolerance / 5)
