"""The motion planner's model and its agents. A state is a pose of the planned joints."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains.motion import goals, sweeps
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.body import Body
from cmax_domains.motion.judge import FellShort
from cmax_domains.motion.route import Path, Route, Waiting, next_corner
from cmax_domains.motion.shapes import Obstacles
from cmax_domains.motion.touches import Contact, Touches

_SWEEPS = 16
"""A move is checked in so many parts."""
_WAIT_COST = 1e-3
"""In radians: next to nothing, so that a trial's cost is the length of its moves."""
_ROUTE: dict[str, Any] = {
    "threshold": 0.02,  # radians: a move that ends further off is a bump; above a servo's error
    "rounds": 36,  # of growing the trees in one decision; some 40 ms on one core
    "shortcuts": 12,  # rounds; more hardly shorten a route
    "shrink": 0.8,  # what is left of the balls after each decision without a route
}
_TOUCHES = {"radius": 0.2}  # metres: large, since most of what is touched is a board or a wall


@cx.saved_as("body", "obstacles")
class Told(NamedTuple):
    """The model's params: all that may differ between two problems of one robot."""

    body: Body
    obstacles: Obstacles


def make_model(arm: Arm) -> cx.Model:
    """It offers one move: along the agent's route or, if that has none, straight to the goal.

    It withdraws the offer if the move would touch anything known, whoever made the route.
    """

    def targets(told: Told, aim: goals.Aim, pose: jax.Array, guide: Path | None) -> jax.Array:
        if guide is None:
            corner = jnp.where(aim.goal.is_place, pose, arm.nearest_turn(aim.goal.joints, pose))
        else:
            corner = jnp.where(guide.found, next_corner(arm, guide, pose)[0], pose)
        moves = jnp.ceil(arm.length(corner - pose) / arm.stride)
        target = jnp.where(moves <= 1, corner, pose + (corner - pose) / jnp.maximum(moves, 1))
        # An arm that starts past a limit goes back in at once, or by a stride if that is less.
        low, high = arm.chain.hard_limits.T.astype(np.float32)
        strides = arm.stride / arm.weights
        target = target.clip(jnp.minimum(low, pose + strides), jnp.maximum(high, pose - strides))
        path = jnp.linspace(pose, target, _SWEEPS + 1, axis=1)[..., None]
        clear = sweeps.clear(arm.linkage, *told, path, 0.0).sweeps[0] == _SWEEPS
        return jnp.where(clear, target, pose)[None]

    def cost(told: Told, pose: jax.Array, target: jax.Array) -> jax.Array:
        length = arm.length(target - pose)
        return jnp.where(length > 0, length, jnp.inf)

    def heuristic(aim: goals.Aim, pose: jax.Array) -> jax.Array:
        beyond = jnp.abs(arm.nearest_turn(aim.goal.joints, pose) - pose) - aim.goal.joint_tolerances
        return arm.length(jnp.maximum(beyond, 0))

    return cx.Model(
        num_actions=1,
        step=lambda told, pose, action: pose,
        is_goal=partial(goals.is_reached, arm),
        heuristic=heuristic,
        cost=lambda told, pose, action: _WAIT_COST,
        proposals=cx.Proposals(count=1, targets=targets, cost=cost),
        no_contact=Contact.none(arm.joints),
    )


def presets(model: cx.Model, arm: Arm) -> dict[str, dict[str, partial[cx.Agent]]]:
    """`replan` finds a new route after a bump, but learns nothing from it."""
    agents = {"cmax": _ROUTE | _TOUCHES, "replan": _ROUTE}
    return {"tuned": {name: partial(_agent, model, arm, **each) for name, each in agents.items()}}


def _agent(
    model: cx.Model,
    arm: Arm,
    *,
    threshold: float,
    rounds: int,
    shortcuts: int,
    shrink: float,
    **touches: float,
) -> cx.Agent:
    return cx.planner(
        model,
        Touches(arm, **touches) if touches else None,
        Waiting(),
        judge=FellShort(arm, threshold),
        values=Route(arm, rounds, shortcuts, shrink),
        expansions=1,
    )
