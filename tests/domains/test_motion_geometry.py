"""The collision model of `motion` is safe and tight, by native MuJoCo's account."""

from unittest import mock

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

from cmax_domains import motion
from cmax_domains.motion import shapes, sweeps
from cmax_domains.motion.kinematics import by_piece, motions_of
from cmax_domains.motion.route import Path, next_corner
from tests import clutter

SWEEPS = 4
BRANCHED = """
<mujoco><compiler angle="radian"/><worldbody><body name="a" pos="0 0 .2">
  <joint name="a" axis="0 0 1" range="-3 3"/><geom size=".03"/>
  <body name="side" pos="0 .2 0"><joint name="side" axis="1 0 0"/>
    <geom size=".02" pos="0 .3 0"/></body>
  <body name="b" pos=".2 0 0"><joint name="b" type="slide" axis="1 0 1" range="-.1 .3"/>
    <geom size=".03"/>
    <body name="tool" pos=".1 0 .1"><joint name="c" axis="0 1 0" range="-2 2"/>
      <geom type="box" size=".1 .02 .01" pos=".2 .05 0"/></body></body></body></worldbody>
  <equality><joint joint1="side" joint2="c" polycoef="0.1 -2 0 0 0"/></equality></mujoco>
"""


def grazing_paths(native, random, count):
    """Each goes from a free pose to about where a random move first touches something."""
    paths = []
    while len(paths) < count:
        start, end = random.uniform(clutter.LOW, clutter.HIGH, (2, 7))
        if share := native.first_touch(start, end):
            touch, turn = start + share * (end - start), random.normal(size=7) * [0.1, *[1] * 6]
            middle = touch - random.uniform(0, 0.06) * (end - start) / np.linalg.norm(end - start)
            way = random.choice([0.02, 0.3, 1.0]) * turn / np.linalg.norm(turn)
            paths.append(np.linspace(middle - way, middle + way / 3, SWEEPS + 1))
    return np.array(paths)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_a_clear_sweep_touches_nothing_and_a_short_blocked_one_comes_within_2_mm(backend, tmp_path):
    random = np.random.default_rng(0)
    scene = clutter.write(tmp_path, clutter.random_things(random, 40))
    domain, native = clutter.load(scene), clutter.judge(scene)
    arm, told = domain.recipe().args[1], domain.make_trial(jnp.int32(0)).params
    paths = grazing_paths(native, random, 150)
    with mock.patch("jax.default_backend", return_value=backend):
        clear = jax.jit(lambda told, paths: sweeps.clear(arm.linkage, *told, paths, 0.0).sweeps)
        cleared = np.array(clear(told, paths.transpose(2, 1, 0)))
    for path, count in zip(paths, cleared, strict=True):
        assert count == 0 or not any(map(native.touches, np.linspace(path[0], path[count], 120)))
    native.model.geom_margin[:] = 1e-3
    native.model.geom_margin[native.model.geom_bodyid == 0] = 2e-3
    short = np.linalg.norm(paths[:, -1] - paths[:, 0], axis=1) < 0.1
    for path, count in zip(paths[short], cleared[short], strict=True):
        assert count == SWEEPS or any(map(native.touches, np.linspace(*path[count : count + 2], 9)))
    assert (
        min((cleared[short] < SWEEPS).sum(), (cleared[~short] > 0).sum(), (cleared == SWEEPS).sum())
        > 10
    )


def test_the_kinematics_are_mujocos_and_no_path_is_more_curved_than_its_bound(tmp_path):
    (robot := tmp_path / "robot.xml").write_text(BRANCHED)
    (scene := tmp_path / "empty.xml").write_text("<mujoco/>")
    domain = motion.domain(robot, scene=scene, tip="tool", goal="[1, 0, 0]")
    arm, body = domain.recipe().args[1], jax.device_get(domain.make_trial(jnp.int32(0)).params.body)
    chain, random = arm.chain, np.random.default_rng(0)
    ends = random.uniform(*chain.limits.T, (2, 200, 3))
    ways = (ends[1] - ends[0]) * random.choice([0, 0.3], (200, 3))
    poses = np.stack([ends[0], ends[0] + ways / 2, ends[0] + ways]).reshape(-1, 3)
    motions = motions_of(arm.linkage, body.screws, poses.T)
    own = np.array(by_piece(motions, body.frames))
    points = np.einsum("rcpb,pcv->bpvr", own[:, :3], body.vertices) + own[:, 3].T[:, :, None]
    data = mujoco.MjData(chain.model)
    for pose, placed in zip(poses[:20], points, strict=False):
        chain.place(data, pose)
        np.testing.assert_allclose(placed.mean(axis=1), data.geom_xpos, atol=1e-5)
    closest = 0
    for frame, motion_of_frame in enumerate(np.array(motions)):
        offsets = points - motion_of_frame[3].T[:, None, None]
        seen = np.einsum("crb,bpvr->bpvc", motion_of_frame[:3], offsets).reshape(3, 200, 4, -1, 3)
        strays = np.linalg.norm(seen[1] - (seen[0] + seen[2]) / 2, axis=-1).max(axis=-1)
        bounds = np.einsum("bi,pij,bj->bp", abs(ways), body.bends[:, frame], abs(ways)) / 8
        assert (strays <= bounds + 1e-6).all()
        closest = max(closest, (strays / (bounds + 1e-4)).max())
    assert closest > 0.9


def test_a_fine_mesh_is_covered_within_a_few_percent_of_its_size():
    random = np.random.default_rng(0)
    directions = random.normal(size=(2000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = directions * [0.05, 0.03, 0.1]
    shape = shapes.around("egg", points)
    excess = (
        (shape.vertices @ directions.T).max(axis=0)
        + shape.ball
        - (points @ directions.T).max(axis=0)
    )
    assert len(shape.vertices) == shapes.VERTICES
    assert -1e-9 <= excess.min() < excess.max() < 2.5e-3


def test_a_long_detour_is_followed_although_its_end_is_near():
    arm = motion.domain().recipe().args[1]
    corners = np.zeros((7, 6), np.float32)
    corners[1:3] = [[0, 0, 0.2, 0.2, 0.2, 0.2], [0, 3, 3, 0, 0, 0]]
    path = Path(jnp.asarray(corners), True)
    for pose, corner, length in ((0, 1, 6.2), (1, 2, 3.2), (2, 3, 3)):
        ahead, left = next_corner(arm, path, corners[:, pose] + 1e-3)
        assert (ahead.tolist(), left) == (
            corners[:, corner].tolist(),
            pytest.approx(length, abs=0.01),
        )
