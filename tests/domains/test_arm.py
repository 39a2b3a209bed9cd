import jax
import mujoco
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import arm, pick_place
from cmax_domains.arm.chain import PR2, SUBSTEPS, Arm
from cmax_domains.arm.kinematics import largest_stride, tip_locator
from cmax_domains.pick_place import statics

RANDOM = np.random.default_rng(0)


def native_tips(scene, body, angles, joints=slice(None)):
    data, tips = mujoco.MjData(scene), []
    for pose in angles:
        data.qpos[joints] = pose
        mujoco.mj_kinematics(scene, data)
        tips.append(data.body(body).xpos.copy())
    return np.array(tips)


@pytest.mark.slow
def test_tool_positions_match_native_mujoco():
    pr2, cells = Arm.pr2(), RANDOM.integers(0, 10, (200, 7))
    locate = tip_locator(pr2)
    angles = pr2.first_centres + cells * pr2.bin_widths
    expected = native_tips(mujoco.MjModel.from_xml_path(str(PR2)), "tool", angles)
    np.testing.assert_allclose(jax.jit(jax.vmap(locate))(cells), expected, atol=1e-5)
    assert largest_stride(pr2, locate) == pytest.approx(0.268, abs=0.003)


@pytest.mark.slow
def test_servos_match_native_mujoco_and_only_the_dead_joint_fails():
    domain, pr2 = arm.domain(), Arm.pr2()
    trials = jax.vmap(domain.make_trial)(np.arange(140, dtype=np.int32))
    actions = np.arange(140) % 14
    world, reached = jax.jit(jax.vmap(domain.world_step))(trials.world, trials.start, actions)
    predicted = np.array(jax.vmap(domain.model.step)(None, trials.start, actions))
    np.testing.assert_array_equal(reached, np.where(np.arange(7) == 1, trials.start, predicted))
    assert (predicted != reached).any(axis=1).sum() > 10

    scene = pr2.scene(locked=1)
    for start, target, found in zip(
        np.array(trials.world.qpos), predicted, np.array(world.qpos), strict=True
    ):
        data = mujoco.MjData(scene)
        data.qpos[:], data.ctrl[:] = start, pr2.first_centres + target * pr2.bin_widths
        mujoco.mj_step(scene, data, SUBSTEPS)
        # The two integrate a saturated servo a little differently.
        np.testing.assert_allclose((found - data.qpos) / pr2.bin_widths, 0, atol=0.1)


URDF = """<?xml version="1.0" encoding="utf-8"?>
<robot name="awkward é">
  <link name="base"><visual><geometry><mesh filename="package://absent/base.dae"/>
    </geometry></visual></link>
  <link name="carriage"/>
  <link name="upper">
    <inertial><mass value="2"/>
    <inertia ixx="9" iyy="0.1" izz="0.1" ixy="3" ixz="0" iyz="0"/></inertial>
  </link>
  <link name="lower"><collision><geometry><mesh filename="absent.stl"/></geometry>
    </collision></link>
  <link name="flange"/><link name="left"/><link name="right"/>
  <joint name="rail" type="prismatic">
    <parent link="base"/><child link="carriage"/><axis xyz="0 0 1"/>
    <limit lower="0" upper="0.5" effort="0"/>
  </joint>
  <joint name="turn" type="continuous">
    <parent link="carriage"/><child link="upper"/><axis xyz="0 0 1"/>
    <limit effort="1" velocity="1"/>
  </joint>
  <joint name="bend" type="revolute">
    <origin xyz="0.4 0 0"/><parent link="upper"/><child link="lower"/><axis xyz="0 0 1"/>
    <limit lower="-6.2831853" upper="6.2831853"/>
  </joint>
  <joint name="mount" type="fixed"><origin xyz="0.3 0 0"/><parent link="lower"/>
    <child link="flange"/></joint>
  <joint name="grip" type="prismatic"><parent link="flange"/><child link="left"/>
    <limit upper="0.04"/></joint>
  <joint name="follow" type="prismatic"><parent link="flange"/><child link="right"/>
    <mimic joint="grip"/></joint>
  <gazebo><sensor:camera/></gazebo>
</robot>
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_awkward_urdf_loads(tmp_path, encoding):
    path = tmp_path / "robot.urdf"
    path.write_bytes(("\n" + URDF).replace("\n", "\r\n").encode(encoding))
    loaded = Arm.load(path, "flange")
    assert loaded.joint_names == ["rail", "turn", "bend"]
    np.testing.assert_allclose(
        loaded.ranges, [[0, 0.5], [-np.pi, np.pi], [-np.pi, np.pi]], atol=1e-6
    )
    height, turn, bend = (angles := RANDOM.random((20, 3))).T
    tips = 0.4 * np.exp(1j * turn) + 0.3 * np.exp(1j * (turn + bend))
    found = native_tips(loaded.scene(), len(loaded.bodies), angles)
    np.testing.assert_allclose(found, np.column_stack([tips.real, tips.imag, height]), atol=1e-9)


def test_an_mjcf_loads_without_its_meshes_and_with_its_includes(tmp_path):
    links = """<body name="a" euler="0 30 0"><joint ref="20" pos="0 .1 0" range="-90 90"/>{}
        <body pos="0.3 0 0"><joint axis="0 1 0"/><joint axis="1 0 0"/><geom size="0.1"/>
        <body name="tip" pos="0 0.2 0.1"/></body></body>"""
    with_mesh = links.format('<geom type="mesh" mesh="m"/>')
    (tmp_path / "links.xml").write_text(f"<mujocoinclude>{with_mesh}</mujocoinclude>")
    (tmp_path / "robot.xml").write_text(
        '<mujoco><asset><mesh name="m" file="absent.stl"/></asset>'
        '<worldbody><include file="links.xml"/></worldbody></mujoco>'
    )
    loaded, cells = Arm.load(tmp_path / "robot.xml", "tip"), RANDOM.integers(0, 10, (20, 3))
    ball = '<geom size="0.1"/>'
    scene = mujoco.MjModel.from_xml_string(
        f"<mujoco><worldbody>{links.format(ball)}</worldbody></mujoco>"
    )
    expected = native_tips(scene, "tip", loaded.first_centres + cells * loaded.bin_widths)
    np.testing.assert_allclose(jax.jit(jax.vmap(tip_locator(loaded)))(cells), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (URDF, "--tip hand", "choose from base, carriage, upper, lower, flange"),
        (
            URDF,
            "--tip flange --broken-joint grip",
            "--broken-joint must be one of rail, turn, bend",
        ),
        (URDF, "--tip base", "--tip has 0 joints"),
        (URDF[:100], "--tip flange", "robot.urdf:3: not valid XML"),
        (
            URDF.replace('child link="lower"', 'child link="x"'),
            "--tip flange",
            "robot.urdf, line 22: joint 'bend'",
        ),
        (URDF.replace("<gazebo>", "<xacro:arm/><gazebo>"), "--tip flange", "unknown macro name"),
        ("<sdf/>", "--tip flange", "found <sdf>"),
    ],
    ids=lambda value: value[-12:],
)
def test_bad_robots_are_refused(tmp_path, cmax_command, text, flags, message):
    (tmp_path / "robot.urdf").write_text(text)
    code, _, err = cmax_command("run", "arm", "--robot", tmp_path / "robot.urdf", *flags.split())
    assert (code, err.count("\n")) == (2, 1)
    assert message in err


@pytest.mark.slow
def test_poses_and_holding_torques_match_native_mujoco():
    scene, wrists = statics.loaded_arm(1.2), statics.ORIGIN + statics.CELLS[::37] * statics.SPACING
    angles = statics.poses(wrists)
    np.testing.assert_allclose(native_tips(scene, "wrist", angles), wrists, atol=1e-9)
    np.testing.assert_allclose(
        native_tips(scene, "tool", angles) - wrists, [[0.18, 0, 0]] * len(wrists), atol=1e-9
    )
    data = mujoco.MjData(scene)
    for pose, found in zip(angles, statics.holding_torques(scene, angles), strict=True):
        data.qpos[:] = pose
        mujoco.mj_forward(scene, data)
        np.testing.assert_allclose(found, data.qfrc_bias, atol=1e-3)


def carry(domain, **settings):
    agent = domain.recipe("cmax", "paper")(**settings)
    return cx.rollout(agent, domain.world_step, domain.make_trial(0), 1000, record=True)


@pytest.mark.slow
def test_a_light_object_goes_over_the_box():
    outcome = carry(pick_place.domain(0.05))
    assert (outcome.status, outcome.steps, outcome.wrong_moves) == (cx.Status.GOAL, 26, 0)
    assert outcome.trajectory.states[:, 2].max() == 6


@pytest.mark.slow
def test_a_heavy_object_goes_round_the_box_but_only_with_penalties():
    domain = pick_place.domain(1.2)
    outcome = carry(domain)
    assert (outcome.status, outcome.steps <= 60) == (cx.Status.GOAL, True)
    assert outcome.trajectory.states[: outcome.steps, 0].min() < 9
    assert carry(domain, penalty=1).status == cx.Status.STEP_LIMIT
