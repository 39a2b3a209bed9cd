"""What a real arm says and is told: its readings, its contacts, and its goals."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

import cmax_jax as cx
from cmax_domains._robots import readings as any_arm
from cmax_domains.motion import requests
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.assembly import PAST_A_LIMIT
from cmax_domains.motion.goals import Aim
from cmax_domains.motion.model import Told
from cmax_domains.motion.problems import Problem
from cmax_domains.motion.robots import Robots
from cmax_domains.motion.touches import Contact

_RESOLUTION = 1e-4
"""In radians or metres. Routes pass close to obstacles, so even a joint's small part is meant."""
_STRAYING = 0.25
"""As the length of an arm, in metres: a held joint may then move a shape by 5 mm."""


def readings(arm: Arm, problems: list[Problem], ignore: Sequence[str]) -> cx.Readings:
    """With one problem, a robot that starts in collision is a fault before it moves."""
    chain = arm.chain
    plain = any_arm.readings(chain, arm.stride / 6, arm.stride / arm.weights, _STRAYING, ignore)
    low, high = (chain.hard_limits + np.array([-1, 1]) * (PAST_A_LIMIT + _RESOLUTION)).T
    share = min(problem.speed for problem in problems)
    if share < 1 and (unlimited := [name for name in chain.names if name not in plain.speeds]):
        warnings.warn(
            f"max_velocity_scaling_factor cannot slow {', '.join(unlimited)}, since "
            f"{chain.described.path} gives no velocity limit to scale",
            stacklevel=1,
        )
    return dataclasses.replace(
        plain,
        low=np.minimum(plain.low, np.where(np.isinf(low), plain.low, low)).tolist(),
        high=np.maximum(plain.high, np.where(np.isinf(high), plain.high, high)).tolist(),
        speeds={name: share * speed for name, speed in plain.speeds.items()},
        limits=dict(zip(chain.names, map(tuple, chain.hard_limits.tolist()), strict=True)),
        resolutions=dict.fromkeys(chain.names, _RESOLUTION),
        start_warning=partial(problems[0].check_pose, "the robot") if len(problems) == 1 else None,
        contact=partial(read_contact, arm, plain),
    )


def read_contact(arm: Arm, plain: cx.Readings, said: Any, state: np.ndarray) -> Contact:
    """A robot's `contact`, of which each field may be missing or null."""
    if not isinstance(said, Mapping):
        raise ValueError(f"the robot's contact must have link, point or state, got {said!r:.80}")
    contact, model = Contact.none(arm.joints), arm.chain.model
    links = {model.body(number).name: number for number in range(1, model.nbody)}
    # It may be a name that only the robot knows, such as that of what it carries.
    contact = contact._replace(link=np.int32(links.get(str(said.get("link")), -1)))
    if (point := said.get("point")) is not None:
        point = cx.from_json(point, contact.point, "the point of the robot's contact")
        contact = contact._replace(point=point, has_point=np.True_)
    if isinstance(then := said.get("state"), Mapping):
        then = dict(zip(plain.names, state.tolist(), strict=True)) | dict(then)
    return (
        contact
        if then is None
        else contact._replace(state=plain.state(then, state), has_state=np.True_)
    )


def read_goal(robots: Robots, problems: list[Problem], told: Told, given: Any) -> Aim:
    """The domain's `read_goal`."""
    if len(problems) > 1:
        raise ValueError("a goal can be named for one scene, but not for a folder")
    goal = problems[0].goal_of(robots.resolved(requests.goal_from(given), problems[0].group))
    problems[0].check_goal(goal)
    return Aim.of(goal, told.body)
