"""Motors, velocity actuators, wheels and yaw. Native MuJoCo is the judge."""

import json

import mujoco
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import scene
from tests.domains.test_scene import SCENES
from tests.domains.test_scene_servos import ROPE, hoist, places, walk
from tests.robot_files import write

MOTOR = '<motor joint="x" ctrlrange="-3 3"/>'
CART = (SCENES / "cart.xml").read_text()
HOISTS = {
    "motor": hoist('<motor joint="z" ctrlrange="-30 30"/>', along=MOTOR),
    "no limits": hoist('<motor joint="z"/>', along='<motor joint="x"/>', mass=50),
    "geared": hoist('<motor joint="z" gear="-40" ctrlrange="-1 1"/>', along=MOTOR),
    "tendon": hoist('<motor tendon="rope" ctrlrange="0 60"/>', ROPE.format("", 1), along=MOTOR),
    "velocity": hoist(
        '<velocity joint="z" kv="50" ctrlrange="-1 1" forcerange="-30 30"/>',
        along='<velocity joint="x" kv="30" ctrlrange="-0.1 0.1"/>',
    ),
    "explicit integrator": hoist('<motor joint="z"/>', along=MOTOR).replace("implicitfast", "RK4"),
    "only the lift has a servo": hoist(along=MOTOR),
}
CARTS = {
    "velocities": CART,
    "motors, one axle reversed": CART.replace("<velocity joint", '<motor ctrlrange="-1 1" joint')
    .replace('name="right"', 'name="right" axis="0 -1 0"'),
    "tendons": CART[: CART.index("<actuator>")] + """<tendon>
        <fixed name="sum"><joint joint="left" coef="0.5"/><joint joint="right" coef="0.5"/></fixed>
        <fixed name="gap"><joint joint="left" coef="-0.5"/><joint joint="right" coef="0.5"/></fixed>
        </tendon><actuator><motor tendon="sum" ctrlrange="-2 2"/>
        <motor tendon="gap" ctrlrange="-2 2"/></actuator></mujoco>""",
}  # fmt: skip


def yaws(path, states, body):
    model = mujoco.MjModel.from_xml_path(str(path))
    data, found = mujoco.MjData(model), []
    for data.qpos in states:
        mujoco.mj_kinematics(model, data)
        found.append(np.arctan2(*data.body(body).xmat[[3, 0]]))
    return np.array(found)


@pytest.mark.parametrize(
    ("name", "engine"),
    [(name, "mujoco") for name in HOISTS]
    + [pytest.param("velocity", "mjx", marks=pytest.mark.slow)],
)
def test_our_servo_moves_one_axis_by_its_stride_and_holds_the_other(name, engine, tmp_path):
    path = write(tmp_path, HOISTS[name])
    domain = scene.domain(path, "load", (0.5, 0, 1), stride=0.04, engine=engine, motors=True)
    found = places(path, walk(domain, [1] * 10 + [3] * 5 + [0] * 5)[[0, 10, 15, 20]])
    expected = [[0.4, 0, 0], [0, 0, 0.2], [-0.2, 0, 0]]
    np.testing.assert_allclose(np.diff(found, axis=0), expected, atol=0.015)


@pytest.mark.parametrize("engine", ["mujoco", pytest.param("mjx", marks=pytest.mark.slow)])
def test_our_servo_keeps_to_the_control_range_even_if_mujoco_would_not(engine, tmp_path):
    """With 5 N at most against a weight of 9.81 N, it falls as Newton says."""
    text = hoist('<motor joint="z" ctrlrange="-5 5"/>', along=MOTOR)
    text = text.replace("<worldbody>", '<option><flag clampctrl="disable"/></option><worldbody>')
    domain = scene.domain(write(tmp_path, text), "load", (0.5, 0, 1), stride=0.04, engine=engine)
    trial = domain.make_trial(0)
    seconds = float(domain.about.split("A move takes ")[1].split()[0])
    world, _ = domain.world_step(trial.world, trial.start, 3)
    assert world.qvel[1] == pytest.approx((5 - 9.81) * seconds, rel=0.02)


def test_motors_stay_idle_only_beside_position_actuators_that_move_the_body(tmp_path):
    idle = scene.domain(write(tmp_path, hoist(along=MOTOR)), "load", (0, 0, 1.5))
    assert (idle.model.num_actions, "--motors" in idle.about) == (2, True)
    head = '<body><joint name="pan"/><geom size="0.1"/></body>'
    text = hoist(
        '<motor joint="z"/><position joint="pan" kp="1" kv="0.3"/>', bodies=head, along=MOTOR
    )
    assert scene.domain(write(tmp_path, text), "load", (0.5, 0, 1)).model.num_actions == 6


@pytest.mark.parametrize("name", CARTS)
def test_a_base_drives_straight_and_turns_on_the_spot(name, tmp_path):
    path = write(tmp_path, CARTS[name])
    domain = scene.domain(path, "cart", (1, 0, 0.06), stride=0.1)
    states = walk(domain, [1] * 5 + [3] * 5 + [0] * 5)[::5]
    moved, yaw = np.diff(places(path, states, "cart")[:, :2], axis=0), yaws(path, states, "cart")
    assert 1.2 < yaw[2] - yaw[1] < 1.55  # wheels slip, so five turns fall short of 1.5 rad
    np.testing.assert_allclose(np.diff(yaw)[::2], 0, atol=0.02)
    back = -0.5 * np.array([np.cos(yaw[2]), np.sin(yaw[2])])
    np.testing.assert_allclose(moved, [[0.5, 0], [0, 0], back], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "world", "goal", "yaw"),
    [("tee", "tee", (0, 0.05, 0.02), 1.0), ("cart", "cart_world", (0.8, 0.3, 0.06), -3.1)],
)
def test_a_body_is_brought_to_a_pose(name, world, goal, yaw, cmax_command, tmp_path):
    files = "--model", SCENES / f"{name}.xml", "--world", SCENES / f"{world}.xml"
    flags = "--body", name, "--goal", *goal, "--yaw", yaw, "--seeds", 1, "--json", "--record"
    code, out, err = cmax_command("run", "scene", *files, *flags, "--out", tmp_path)
    assert code == 0, err
    (trial,), tolerance = json.loads(out)["trials"], float(err.split("tolerance ")[1].split()[0])
    last = trial["states"][-1:]
    assert np.linalg.norm(places(files[3], last, name) - goal) <= tolerance
    assert np.cos(yaws(files[3], last, name)[0] - yaw) >= np.cos(0.2)


@pytest.mark.slow
def test_a_body_on_a_motor_turns_the_short_way_to_its_yaw(tmp_path):
    text = hoist('<motor joint="z"/>', along=MOTOR, load='euler="0 0 150"')
    path = write(tmp_path, text.replace('name="z" type="slide"', 'name="z"'))
    domain = scene.domain(path, "load", (0.2, 0, 1), yaw=-2.8, yaw_tolerance=0.05)
    found = cx.rollout(domain.recipe()(), domain.world_step, domain.make_trial(0), 60)
    assert found.status == cx.Status.GOAL
    assert found.state[1] == pytest.approx(2 * np.pi - 2.8 - np.radians(150), abs=0.05)
    np.testing.assert_allclose(domain.read_goal(None, [0.1, 0, 1]), [0.1, 0, 1, -2.8])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (hoist(), {"yaw": 1.0}, "no move turns the body"),
        (hoist(load='euler="0 90 0"'), {"yaw": 1.0}, "x axis, which points up or down"),
        (hoist(), {"yaw": 90.0}, "yaw must be in radians"),
        (hoist(), {"yaw": 0.0, "yaw_tolerance": 0.0}, "yaw_tolerance must be positive"),
        (hoist('<motor site="eye"/>', along=""), {}, "no actuator to plan with"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_cause(text, flags, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        scene.domain(write(tmp_path, text), "load", (0.5, 0, 1), **flags)
