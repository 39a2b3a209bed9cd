"""The reaching task. A state is the planned joints' positions, and a goal a point, in SI units."""

import dataclasses
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._compat.reach import superseded
from cmax_domains._robots import fingerprints
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.linkage import one_at_a_time
from cmax_domains._robots.looks import Looks
from cmax_domains._robots.reader import Choices
from cmax_domains._robots.readings import readings
from cmax_domains.reach import explanations, picture, view
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.goals import check_goal
from cmax_domains.reach.instances import MAX_HIDDEN, trial_maker, usual_boxes
from cmax_domains.reach.parts import with_sticks
from cmax_domains.reach.presets import presets
from cmax_domains.reach.survey import survey

PR2 = Path(__file__).parents[1] / "arm" / "pr2.xml"


def domain(
    robot: Path | None = None,
    tip: str | None = None,
    hidden: int | None = None,
    tolerance: float | None = None,
    stride: float | None = None,
    broken_joint: str | None = None,
    known: bool = False,
    hold: tuple[str, ...] = (),
    limit: tuple[str, ...] = (),
    packages: tuple[Path, ...] = (),
    xacro: tuple[str, ...] = (),
    srdf: Path | None = None,
    ignore: tuple[str, ...] = (),
) -> cx.Domain:
    """An arm reaches for a point among boxes that it finds by touch.

    Args:
        robot: A URDF, xacro or MJCF file. The bundled PR2 arm if omitted.
        tip: The body or site of that file that is to reach the goal.
        hidden: How many boxes the world has. By default 3, or none for an arm that has under four
            joints, or collides with itself in over 95% of its poses.
        tolerance: How near the tip must come, in metres. By default 0.04 for an arm of a metre.
        stride: How far a move turns a joint, in radians. By default 0.15, or less for few joints.
        broken_joint: A joint that does not move in the world.
        known: Give the model the boxes.
        hold: NAME or NAME=POSITION: a joint that is to stay still.
        limit: NAME=LOW,HIGH: a joint's limits, in place of the file's.
        packages: A folder in which package:// and $(find) are looked up.
        xacro: NAME=VALUE: an argument of the template.
        srdf: A MoveIt SRDF file. The pairs of links that it disables are not checked.
        ignore: NAME: a joint that is not planned, and that a real robot may report anywhere.
    """
    if hidden is not None and not 0 <= hidden <= MAX_HIDDEN:
        raise ValueError(f"hidden must be from 0 to {MAX_HIDDEN}, got {hidden}")
    if robot is None:
        robot, tip = PR2, tip or "tool"
    choices = Choices(hold, limit, packages, xacro, srdf)
    chain = Chain.load(Path(robot), tip, choices, shapes=True)
    dead = None if broken_joint is None else chain.joint_number(broken_joint)
    arm, warning = with_sticks(Arm.of(chain, tolerance, stride))
    if warning:
        warnings.warn(warning, stacklevel=2)
    surveyed = survey(arm)
    collider = surveyed.collider
    boxes = usual_boxes(arm, surveyed) if hidden is None else hidden

    def world_step(
        world: jax.Array, state: jax.Array, action: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        target = arm.step(state, action)
        undone = jnp.bool_(False) if dead is None else action // 2 == dead
        if boxes:
            undone |= collider.hits(state[:, None], target[:, None], world)[0]
        return world, jnp.where(undone, state, target)

    model = make_model(arm, collider)
    about = (
        f"{', '.join(chain.names)}; reach {arm.reach:g} m, stride {arm.stride:g} rad, tolerance "
        f"{arm.tolerance:g} m; {collider.moving} spheres; {boxes} boxes in simulation"
    )
    return cx.Domain(
        model=model,
        world_step=world_step,
        make_trial=trial_maker(arm, surveyed, boxes, dead, known),
        presets=presets(model, arm, collider),
        superseded=superseded(model, arm, collider),
        max_steps=400,
        draw=partial(picture.draw, arm, collider),
        view=partial(view.view, arm, collider, Looks(Path(robot), choices)),
        about="\n".join([about, *chain.notes, *explanations.notes(arm, surveyed)]),
        files=chain.described.files,
        fingerprint=fingerprints.of_chain(chain),
        readings=dataclasses.replace(
            readings(chain, arm.stride, arm.strides, arm.reach, ignore),
            start_warning=partial(explanations.start_warning, arm, surveyed),
        ),
        check_goal=partial(check_goal, arm, surveyed),
    ).identified(arm.chain.content(), boxes, arm.tolerance, arm.strides, dead, known)


def make_model(arm: Arm, collider: Collider) -> cx.Model:
    """A move that would pass a limit or touch anything known is not available."""

    def cost(boxes: jax.Array | None, state: jax.Array, action: jax.Array) -> jax.Array:
        target = arm.step(state, action)
        blocked = one_at_a_time(collider.blocked)(state, target)
        if boxes is not None:
            blocked |= collider.hits(state[:, None], target[:, None], boxes)[0]
        return jnp.where(arm.within_limits(state, action) & ~blocked, 1.0, jnp.inf)

    def gap(goal: jax.Array, state: jax.Array) -> jax.Array:
        return jnp.linalg.norm(arm.tip(state) - goal) - arm.tolerance

    return cx.Model(
        num_actions=2 * arm.joints,
        step=lambda params, state, action: arm.step(state, action),
        is_goal=lambda goal, state: gap(goal, state) <= 0,
        heuristic=lambda goal, state: jnp.maximum(gap(goal, state), 0) / (2 * arm.travel),
        cost=cost,
    )
