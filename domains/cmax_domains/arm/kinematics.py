"""The tip's position in each cell, from MJX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains._physics import mjx
from cmax_domains._robots.linkage import Linkage, one_at_a_time
from cmax_domains.arm.chain import BINS, Arm

_GROUP = 3


def tip_locator(arm: Arm) -> Callable[[jax.Array], jax.Array]:
    """`(bins[joints]) -> position[3]`.

    A search asks for tens of thousands of positions a step, and the cells are too many to list. But
    the motions of a serial arm's joints compose, so MJX tabulates them three joints at a time.
    """
    if arm.scene_joints != arm.joints:  # joints that move together cannot be tabulated apart
        tip = one_at_a_time(Linkage.of(arm.chain).tips)
        return lambda state: tip(arm.first_centres + nearest_bins(state) * arm.bin_widths)
    scene = arm.scene()
    model, data = mjx.put_model(scene), mjx.make_data(scene)

    def frame(qpos: jax.Array) -> tuple[jax.Array, jax.Array]:
        placed = mjx.kinematics(model, data.replace(qpos=qpos))
        return placed.xmat[-1], placed.xpos[-1]

    groups = [range(first, min(first + _GROUP, scene.nq)) for first in range(0, scene.nq, _GROUP)]
    angles = [scene.qpos0[None]]
    for group in groups:
        bins = np.indices([BINS] * len(group)).reshape(len(group), -1).T
        angles.append(np.tile(scene.qpos0, (len(bins), 1)))
        angles[-1][:, group] = arm.first_centres[group] + bins * arm.bin_widths[group]
    with jax.default_matmul_precision("highest"):
        # Under a plain jit, XLA's CPU backend repeats work exponentially in the chain's length.
        rotations, positions = jax.jit(jax.vmap(cx.fuse(frame)))(np.concatenate(angles))
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = rotations, positions
    (home,), *moved = np.split(poses, np.cumsum([len(block) for block in angles[:-1]]))
    motions = [jnp.asarray((block @ np.linalg.inv(home))[:, :3]) for block in moved]

    def locate(state: jax.Array) -> jax.Array:
        bins = nearest_bins(state).astype(jnp.int32)
        point = list(home[:3, 3].tolist())
        for group, table in reversed(list(zip(groups, motions, strict=True))):
            motion = table[sum(bins[joint] * BINS ** (group[-1] - joint) for joint in group)]
            point = [
                sum(motion[i, j] * point[j] for j in range(3)) + motion[i, 3] for i in range(3)
            ]
        return jnp.stack(point)

    return locate


def nearest_bins(state: jax.Array) -> jax.Array:
    """A reading in units of bins, as the cell that it lies in."""
    return jnp.clip(jnp.round(state), 0, BINS - 1)


def largest_stride(arm: Arm, locate: Callable[[jax.Array], jax.Array]) -> float:
    """The furthest that one move takes the tip, over a fixed sample of cells."""
    joints = len(arm.joints)
    cells = np.random.default_rng(0).integers(0, BINS, (4096, 1, joints))
    neighbours = (cells + np.eye(joints + 1, joints, -1)).astype(np.float32)
    tips = np.array(jax.jit(jax.vmap(jax.vmap(locate)))(neighbours))
    return float(np.linalg.norm(tips[:, 1:] - tips[:, :1], axis=-1).max())
