"""A goal as arrays: joint positions, or a place for the tool with perhaps an orientation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.body import Body
from cmax_domains.motion.kinematics import dot, least_squares, motions_of, product, rates_of

ANY = 1e6
"""The tolerance of what a goal leaves open."""
_WELL, BARELY = 0.25, 0.9
"""Shares of a goal's tolerance. The second is aimed for only if no pose is within the first."""
_STEPS, _LONGEST_STEP, _DAMPING = 24, 0.7, 1e-4
_LEVER = 0.25
"""In metres: an error of a radian weighs as much as one of this length."""


@cx.saved_as("joints", "joint_tolerances", "tool", "tolerance", "angle_tolerance")
class Goal(NamedTuple):
    """A pose is at it when it is within all three tolerances."""

    joints: Any  # [joints]
    joint_tolerances: Any  # [joints]
    tool: Any  # [3, 4]: its rotation and position
    tolerance: Any  # metres
    angle_tolerance: Any  # radians

    @property
    def is_place(self) -> jax.Array:
        """Whether it is for the tool, and not for the joints."""
        return self.tolerance < ANY


@cx.saved_as("goal", "screws", "tip")
class Aim(NamedTuple):
    """A goal, with the kinematics that tell where the tool is."""

    goal: Goal
    screws: Any
    tip: Any

    @staticmethod
    def of(goal: Goal, body: Body) -> "Aim":
        """For the arm that has this body."""
        return Aim(goal, body.screws, body.tip)


def is_reached(arm: Arm, aim: Aim, pose: jax.Array) -> jax.Array:
    """Whether one pose is at the goal."""
    goal = aim.goal
    near = jnp.abs(arm.nearest_turn(goal.joints, pose) - pose) <= goal.joint_tolerances
    return near.all() & (_miss(aim.goal, _tools(arm, aim, pose[:, None])[0])[0] <= 1)


def poses_at(
    arm: Arm, aim: Aim, guesses: jax.Array, here: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Damped least squares from `guesses[joints, B]`, and which results are at the goal."""
    goal, (low, high) = aim.goal, (each[:, None] for each in arm.bounds(here))
    lever = jnp.where(goal.angle_tolerance < ANY, _LEVER, 0)

    def improve(_: jax.Array, poses: jax.Array) -> jax.Array:
        tools, motions = _tools(arm, aim, poses)
        error = jnp.concatenate([goal.tool[:, 3:] - tools[:, 3], lever * _turn_to(goal, tools)])
        linear, angular = rates_of(arm.linkage, aim.screws, motions, tools[:, 3])
        rates = jnp.concatenate([linear, lever * angular])
        # A joint that is pressed against its limit must leave the work to the others.
        pull = (rates * error[:, None]).sum(axis=0)
        rates = jnp.where(jnp.where(pull > 0, poses < high, poses > low)[None], rates, 0)
        step = least_squares(rates, error, _DAMPING + 0.1 * jnp.square(error).sum(axis=0))
        return jnp.clip(
            poses + step / jnp.maximum(1, arm.length(step) / _LONGEST_STEP)[None], low, high
        )

    poses = arm.nearest_turn(jax.lax.fori_loop(0, _STEPS, improve, guesses).T, here[None]).T
    misses = _miss(goal, _tools(arm, aim, poses)[0])
    return poses, misses <= jnp.where((misses <= _WELL).any(), _WELL, BARELY)


def _tools(arm: Arm, aim: Aim, poses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The tool's `[3, 4, B]`, and the motions of all the frames."""
    motions = motions_of(arm.linkage, aim.screws, poses)
    own = motions[arm.linkage.tip_frame].swapaxes(0, 1)
    tools = product("rcb,ck->rkb", own, jnp.vstack([aim.tip, jnp.eye(4)[3]]))
    return tools, motions


def _miss(goal: Goal, tools: jax.Array) -> jax.Array:
    """The larger of its two errors, each as a share of its tolerance."""
    offset = tools[:, 3] - goal.tool[:, 3:]
    chord = jnp.sqrt(jnp.square(tools[:, :3] - goal.tool[:, :3, None]).sum(axis=(0, 1)) / 8)
    angle = 2 * jnp.arcsin(jnp.minimum(chord, 1))
    return jnp.maximum(jnp.sqrt(dot(offset, offset)) / goal.tolerance, angle / goal.angle_tolerance)


def _turn_to(goal: Goal, tools: jax.Array) -> jax.Array:
    """`[3, B]`: the axis about which the tool must turn, times the angle."""
    wanted = goal.tool[:, :3, None]
    sine = jnp.cross(tools[:, :3], wanted, axis=0).sum(axis=1) / 2
    size, cosine = (
        jnp.sqrt(dot(sine, sine)) + 1e-9,
        ((tools[:, :3] * wanted).sum(axis=(0, 1)) - 1) / 2,
    )
    return sine * (jnp.arctan2(size, cosine) / size)[None]
