"""The reaching task. A state is each joint's position in bins, and a goal is a point in metres.

States are floats so that a real arm can report what it reads; the model rounds them.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains import _drawing
from cmax_domains._numbers import check_positive, rounded
from cmax_domains._physics import Motion, at_rest, simulator
from cmax_domains._robots import fingerprints
from cmax_domains._robots.inverse import check_within_reach
from cmax_domains._robots.looks import Looks
from cmax_domains._robots.reader import Choices
from cmax_domains.arm.chain import BINS, SUBSTEPS, Arm
from cmax_domains.arm.kinematics import largest_stride, nearest_bins, tip_locator
from cmax_domains.arm.presets import presets, superseded
from cmax_domains.arm.view import view

GOAL_RADIUS = 0.1
_PR2_STRIDE = 0.268
_SLACK = 0.1  # of a bin, by which a reading may pass a limit


def domain(
    robot: Path | None = None,
    tip: str | None = None,
    broken_joint: str | None = None,
    healthy: bool = False,
    tolerance: float | None = None,
    hold: tuple[str, ...] = (),
    limit: tuple[str, ...] = (),
    packages: tuple[Path, ...] = (),
    xacro: tuple[str, ...] = (),
) -> cx.Domain:
    """An arm that reaches for a point although one of its joints is dead.

    It has ten bins a joint and no collisions. For real units and real geometry, see `reach`.

    Args:
        robot: An MJCF, URDF or xacro file. The bundled PR2 arm if omitted.
        tip: The body or site of that file that is to reach the goal.
        broken_joint: The dead joint. By default the PR2's shoulder_lift, and none of your own.
        healthy: Keep the same instances, but let that joint work.
        tolerance: How near the tip must come, in metres. By default 0.1, or less for a small arm.
        hold: NAME or NAME=POSITION: a joint that is to stay still.
        limit: NAME=LOW,HIGH: a joint's limits, in place of the file's.
        packages: A folder in which package:// and $(find) are looked up.
        xacro: NAME=VALUE: an argument of the template.
    """
    if robot is None and (tip is not None or hold or limit):
        flag = "hold" if hold else "limit" if limit else "tip"
        raise ValueError(f"{flag} needs --robot, the file that has it")
    check_positive("tolerance", tolerance)
    choices = Choices(hold, limit, packages, xacro)
    arm = Arm.pr2() if robot is None else Arm.load(Path(robot), tip, choices)
    if robot is None and broken_joint is None:
        broken_joint = "shoulder_lift"
    dead = None if broken_joint is None else arm.joint_number(broken_joint)
    locate = tip_locator(arm)
    stride = _PR2_STRIDE if robot is None else largest_stride(arm, locate)
    if stride < 1e-6:
        raise ValueError(f"tip {tip!r} lies on the axes of all its joints, so nothing moves it")
    joints, places = len(arm.joints), np.array([arm.scene_joints.index(j) for j in arm.joints])
    radius = tolerance or _default_tolerance(arm)
    moves = np.kron(np.eye(joints), [[-1], [1]])
    simulate = simulator(arm.scene(None if healthy else dead), SUBSTEPS)

    def step(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
        return nearest_bins(nearest_bins(state) + jnp.asarray(moves)[action])

    def gap(goal: jax.Array, state: jax.Array) -> jax.Array:
        return jnp.linalg.norm(locate(state) - goal) - radius

    def heuristic(goal: jax.Array, state: jax.Array) -> jax.Array:
        # Rounded, so that float noise does not settle ties between moves that leave the tip still.
        return jnp.floor(1024 * jnp.maximum(gap(goal, state), 0) / stride) / 1024

    def positions(bins: jax.Array) -> jax.Array:
        planned = arm.first_centres + bins * arm.bin_widths
        return planned if arm.scene_joints == arm.joints else jnp.array(arm.scene_qpos(planned))

    def world_step(world: Motion, state: jax.Array, action: jax.Array) -> tuple[Motion, jax.Array]:
        world = simulate(world, positions(step(None, state, action)))
        return world, nearest_bins((world.qpos[places] - arm.first_centres) / arm.bin_widths)

    def make_trial(seed: jax.Array) -> cx.Trial:
        instance_key, agent_key = jax.random.split(jax.random.key(seed))
        cells = jax.random.randint(instance_key, (2, joints), 0, BINS, jnp.int32)
        start, target = cells.astype(float)
        if dead is not None:
            target = target.at[dead].set(start[dead])
        world = at_rest(positions(start))
        return cx.Trial(key=agent_key, start=start, goal=locate(target), world=world)

    model = cx.Model(len(moves), step, lambda goal, state: gap(goal, state) <= 0, heuristic)
    about = (
        f"{', '.join(arm.joint_names)} in {BINS} bins each; tolerance {radius:g} m. "
        "No collisions are checked: `cmax run reach` has them."
    )
    return cx.Domain(
        model=model,
        world_step=world_step,
        make_trial=make_trial,
        presets=presets(model, joints),
        superseded=superseded(model, joints),
        max_steps=300,
        draw=partial(_draw, arm),
        view=partial(view, arm, Looks(arm.chain.described.path, choices), radius),
        about="\n".join([about, *arm.chain.notes]),
        files=arm.chain.described.files,
        fingerprint=fingerprints.of_chain(arm.chain),
        readings=cx.Readings(
            names=arm.joint_names,
            low=[-0.5 - _SLACK] * joints,
            high=[BINS - 0.5 + _SLACK] * joints,
            unit="in bins",
        ),
        check_goal=lambda _, goal: check_within_reach(arm.chain, np.asarray(goal, float), radius),
        former_options={"tolerance": GOAL_RADIUS},
    ).identified(arm.content(), dead, healthy, stride, radius)


def _default_tolerance(arm: Arm) -> float:
    scene = arm.scene()
    data = mujoco.MjData(scene)
    mujoco.mj_kinematics(scene, data)
    links = np.diff(
        [
            *data.xanchor[scene.body_rootid[scene.jnt_bodyid] == scene.body_rootid[-1]],
            data.xpos[-1],
        ],
        axis=0,
    )
    length = np.linalg.norm(links, axis=1).sum() + np.diff(arm.ranges[arm.chain.slides]).sum()
    return min(GOAL_RADIUS, rounded(length / 6))


def _draw(
    arm: Arm, figure: Any, trial: cx.Trial, moves: cx.Trajectory, settings: Mapping[str, float]
) -> None:
    scene = arm.scene()
    data = mujoco.MjData(scene)
    first_link = min(b for b in scene.jnt_bodyid if scene.body_rootid[b] == scene.body_rootid[-1])

    def links(state: np.ndarray) -> np.ndarray:
        data.qpos[:] = arm.scene_qpos(arm.first_centres + state * arm.bin_widths)
        mujoco.mj_kinematics(scene, data)
        return data.xpos[first_link:].copy()

    def tips(states: np.ndarray) -> np.ndarray:
        return np.array([links(state)[-1] for state in states]).reshape(-1, 3)

    axes = figure.add_subplot(projection="3d")
    first, last = links(moves.states[0]), links(moves.states[-1])
    axes.plot(*first.T, "o-", color="#c4c9d0", linewidth=5, label="arm at the start")
    axes.plot(*last.T, "o-", color=_drawing.OBSTACLE, linewidth=5, label="arm now")
    plans = np.array([tips(plan) for plan in moves.plans[-1:]])
    _drawing.draw_route(axes, tips(moves.states), plans, np.asarray(moves.wrong), "tip")
    _drawing.mark_goal(axes, trial.goal)
    reach = 0.8 * np.linalg.norm(np.diff(first, axis=0), axis=1).sum()
    x, y, z = (first[0] + first[-1] + trial.goal)[:, None] / 3 + [-reach, reach]
    axes.set(
        xlim=x, ylim=y, zlim=z, xlabel="x, m", ylabel="y, m", zlabel="z, m", box_aspect=(1, 1, 1)
    )
    _drawing.add_legend(axes)
