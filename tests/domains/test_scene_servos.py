"""Servos of every kind hold their place under every kind of load. Native MuJoCo is the judge."""

import jax
import mujoco
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import scene
from tests.robot_files import write

ALONG = '<position joint="x" kp="400" kv="40"/>'
LIFT = '<position joint="z" kp="700" kv="55"/>'
ROPE = '<tendon><fixed name="rope" {}><joint joint="z" coef="{}"/></fixed></tendon>'
WINCH = '<position tendon="rope" kp="700" kv="55"/>'


def hoist(lift=LIFT, more="", bodies="", load="", z="", mass=1, along=ALONG, at=1):
    return f"""<mujoco><option timestep="0.01" integrator="implicitfast"/><worldbody>
        <body name="cart" pos="0 0 {at}"><joint name="x" type="slide" axis="1 0 0"/>
          <inertial pos="0 0 0" mass="0.1" diaginertia="1 1 1"/><site name="top" pos="0 0 1"/>
          <body name="load" {load}><joint name="z" type="slide" axis="0 0 1" {z}/>
            <geom type="box" size="0.1 0.04 0.04" mass="{mass}"/><site name="eye"/></body>
        </body>{bodies}</worldbody>{more}<actuator>{along}{lift}</actuator></mujoco>"""


def leg(x, y):
    return f"""<body pos="{x} {y} 0"><joint name="{x}{y}" type="slide" axis="0 0 1"/>
        <geom pos="0 0 -0.27" size="0.03" mass="0.2"/></body>"""


FEET = [(x, y) for x in (-0.4, 0.4) for y in (-0.2, 0.2)]
LEGGED = f"""<mujoco><option timestep="0.005" integrator="implicitfast"/><worldbody>
    <geom type="plane" size="2 2 0.1"/>
    <body pos="0 0 0.3"><freejoint/><geom type="box" size="0.3 0.1 0.03" mass="6"/>
      {"".join(leg(*foot) for foot in FEET)}
      <body name="load" pos="0 0 0.1"><joint name="x" type="slide" axis="1 0 0"/>
        <geom size="0.04" mass="0.1"/></body></body></worldbody>
    <actuator><position joint="x" kp="40" kv="4"/>
      {"".join(f'<position joint="{x}{y}" kp="1200" kv="80"/>' for x, y in FEET)}
    </actuator></mujoco>"""
PAYLOAD = (
    '<body pos="0 0 1.06"><freejoint/><geom type="box" size="0.03 0.03 0.02" mass="1"/></body>'
)
LOADED = {
    "tendon": hoist(WINCH, ROPE.format("", 1)),
    "geared tendon with a spring": hoist(
        '<position tendon="rope" gear="-2" kp="700" kv="55"/>', ROPE.format('stiffness="100"', 0.5)
    ),
    "tendon just above the floor": hoist(
        WINCH, ROPE.format("", 1), '<geom type="plane" pos="0 0 0.935" size="1 1 1"/>', mass=4
    ),
    "equality": hoist(
        '<position joint="drum" kp="700" kv="55"/>',
        '<equality><joint joint1="z" joint2="drum"/></equality>',
        '<body><joint name="drum" type="slide" axis="0 1 0"/><geom size="0.01" mass="1"/></body>',
    ),
    "actuatorgravcomp": hoist(load='gravcomp="1"', z='actuatorgravcomp="true"'),
    "site": hoist('<position site="eye" refsite="top" gear="0 0 1 0 0 0" kp="700" kv="55"/>'),
    "slider-crank": hoist(
        '<position cranksite="eye" slidersite="top" cranklength="0.3" kp="700" kv="55"/>'
    ),
    "two servos on one joint": hoist(LIFT + LIFT),
    "payload": hoist(bodies=PAYLOAD, along='<position joint="x" kp="100" kv="30"/>'),
    "legs": LEGGED,
    "pid with an integral": hoist('<pid joint="z" kp="700" kv="55" ki="2000"/>'),
    "pid with a small imax": hoist('<pid joint="z" kp="700" kv="55" ki="2000" imax="0.002"/>'),
    "delay": hoist('<position joint="z" kp="700" kv="55" delay="0.1" nsample="12"/>', at=0.5)
    .replace("</mujoco>", '<keyframe><key qpos="0 0.5"/></keyframe></mujoco>'),
    "pid": hoist('<pid tendon="rope" kp="700" kv="55" ki="200" slewmax="0.5"/>', ROPE.format("", 1))
    .replace("</mujoco>", '<keyframe><key qpos="0 0.3"/></keyframe></mujoco>'),
}  # fmt: skip


def places(path, states, body="load"):
    model = mujoco.MjModel.from_xml_path(str(path))
    data, found = mujoco.MjData(model), []
    for data.qpos in states:
        mujoco.mj_kinematics(model, data)
        found.append(data.body(body).xpos.copy())
    return np.array(found)


def walk(domain, actions):
    trial, step = domain.make_trial(0), jax.jit(domain.world_step)
    world, states = trial.world, [trial.start]
    for action in actions:
        world, state = step(world, states[-1], action)
        states.append(state)
    return np.array(states)


@pytest.mark.parametrize(
    ("name", "engine"),
    [(name, "mujoco") for name in LOADED]
    + [pytest.param(name, "mjx", marks=pytest.mark.slow) for name in ("tendon", "legs")],
)
def test_an_idle_servo_does_not_sink(name, engine, tmp_path):
    path = write(tmp_path, LOADED[name])
    height = 0.4 if name == "legs" else 1
    domain = scene.domain(path, "load", (0.5, 0, height), stride=0.02, engine=engine)
    states = walk(domain, ([1] * 10 + [0] * 5) * 2)
    found = places(path, states)
    assert found[-1, 0] - found[0, 0] == pytest.approx(0.2, abs=0.03)
    assert np.abs(found[:, 2] - found[0, 2]).max() < 0.004
    if engine == "mujoco":
        predicted = jax.jit(domain.model.step)(None, states[-2], 0)
        np.testing.assert_allclose(places(path, [predicted])[0], found[-1], atol=0.004)


@pytest.mark.parametrize("engine", ["mujoco", pytest.param("mjx", marks=pytest.mark.slow)])
def test_a_body_does_not_sink_on_a_leg_whose_foot_chatters(engine, tmp_path):
    text = """<mujoco><option timestep="0.005" integrator="implicitfast"/><worldbody>
        <geom type="plane" size="2 2 0.1"/>
        <body name="load" pos="0 0 0.5"><joint name="x" type="slide" axis="1 0 0"/>
          <joint type="slide" axis="0 0 1"/><geom type="box" size="0.1 0.1 0.03" mass="4"/>
          <body><joint name="leg" type="slide" axis="0 0 1"/>
            <geom pos="0 0 -0.47" size="0.03" mass="0.2" condim="1" priority="1"/></body></body>
        </worldbody><actuator><position joint="x" kp="400" kv="80"/>
          <position joint="leg" kp="700" kv="300"/></actuator></mujoco>"""
    path = write(tmp_path, text)
    domain = scene.domain(path, "load", (0.5, 0, 0.47), stride=0.05, engine=engine)
    heights = places(path, walk(domain, [1, 0] * 30 + [2] + [1, 0] * 15))[:, 2]
    assert np.abs(heights[:61] - heights[0]).max() < 0.02
    assert np.abs(heights[61:] - heights[0] - 0.05).max() < 0.03


@pytest.mark.parametrize("engine", ["mujoco", pytest.param("mjx", marks=pytest.mark.slow)])
def test_a_load_that_is_picked_up_on_the_way_is_held(engine, tmp_path):
    """The world alone has the load: a shelf bears it until the hoist comes up under it."""
    weight = """<body pos="0 0 1.12"><joint type="slide" axis="0 0 1" range="0 1"/>
        <geom type="box" size="2 0.03 0.02" mass="{}" condim="1" priority="1"/></body>"""
    model = write(tmp_path, {"model.xml": hoist(bodies=weight.format(0.05))})
    world = write(tmp_path, {"world.xml": hoist(bodies=weight.format(1))})
    domain = scene.domain(model, "load", (0.5, 0, 1), world, stride=0.04, engine=engine)
    heights = places(world, walk(domain, [3] * 6 + [1] * 30))[:, 2]
    assert heights[6] > 1.17
    assert np.ptp(heights[6:]) < 0.005


def test_a_world_with_a_heavier_load_holds_it_too(tmp_path):
    model = write(tmp_path, {"model.xml": LOADED["tendon"]})
    world = write(tmp_path, {"world.xml": hoist(WINCH, ROPE.format("", 1), mass=3)})
    domain = scene.domain(model, "load", (0.5, 0, 1), world)
    assert np.ptp(places(world, walk(domain, [1] * 30))[:, 2]) < 0.005


def test_a_wall_is_not_taken_for_a_load(tmp_path):
    wall = '<geom type="box" pos="0.3 0 1" size="0.1 1 1"/>'
    path = write(tmp_path, hoist(WINCH, ROPE.format("", 1), wall))
    domain = scene.domain(path, "load", (-0.5, 0, 1), stride=0.04)
    xs = places(path, walk(domain, [1] * 20 + [0]))[:, 0]
    assert xs[-2] == pytest.approx(0.1, abs=0.003)
    assert xs[-2] - xs[-1] == pytest.approx(0.04, abs=0.004)


def wrist(kind):
    """Every actuator after the first has other numbers for itself, its controls and its output."""
    return f"""<mujoco><option timestep="0.01" integrator="implicitfast"/><worldbody>
        <body pos="0 0 1"><joint name="x" type="slide" axis="1 0 0"/>
          <joint name="y" type="slide" axis="0 1 0"/><geom size="0.04" mass="1"/>
          <body><joint name="ball" type="ball"/><geom size="0.02" mass="0.1"/>
            <body name="load" pos="0.3 0 0"><geom size="0.04" mass="0.5"/></body></body></body>
        <body><joint name="fan" damping="1"/><geom size="0.1"/></body></worldbody>
        <actuator><orientation joint="ball" kp="30" kv="2.4" input="{kind}"/>
          <pid joint="x" kp="500" kv="60" gear="2" input="pos vel ff"/><motor joint="fan"/>
          <position joint="y" kp="500" kv="60" timeconst="0.03" ctrlrange="-1 1"/></actuator>
        <keyframe><key qpos="0.1 0.2 0.9553 0 0 0.2955 0"
          ctrl="{"1 0 0 0" if kind == "quat" else "0 0 0"} 0 0 0 0.5 0"/></keyframe></mujoco>"""


@pytest.mark.parametrize("kind", ["expmap", "quat"])
def test_actuators_with_several_controls_are_held_and_driven(kind, tmp_path):
    path = write(tmp_path, wrist(kind))
    domain = scene.domain(path, "load", (0, 0, 1), stride=0.05)
    assert (domain.model.num_actions, "1 other actuator" in domain.about) == (10, True)
    states = walk(domain, [7] * 10 + [8] * 20 + [5] * 4)
    moved = places(path, states[[0, 10, 30]])
    np.testing.assert_allclose(np.diff(moved, axis=0), [[0.5, 0, 0], [0, -1, 0]], atol=0.03)
    turn = np.zeros(3)
    mujoco.mju_subQuat(turn, *states[[-1, 30], 2:6].astype(float))
    np.testing.assert_allclose(turn, [0, 0, 0.2], atol=0.02)
    assert states[-1, -1] - states[0, -1] > 1  # the fan keeps the keyframe's control


@pytest.mark.slow
def test_a_scene_of_pid_and_orientation_actuators_is_solved(tmp_path):
    path, goal = write(tmp_path, wrist("expmap")), (-0.1, 0.1, 1.2)
    domain = scene.domain(path, "load", goal, tolerance=0.04)
    found = cx.rollout(domain.recipe()(), domain.world_step, domain.make_trial(0), 60)
    assert found.status == cx.Status.GOAL
    assert np.linalg.norm(places(path, [found.state]) - goal) <= 0.04


def test_a_servo_that_never_settles_is_named(tmp_path):
    swinging = hoist('<position name="winch" joint="z" kp="700"/>')
    about = scene.domain(write(tmp_path, swinging), "load", (0.5, 0, 1)).about
    assert ("'winch' never settles" in about, about.count("never settles")) == (True, 1)
    assert "settles" not in scene.domain(write(tmp_path, hoist()), "load", (0.5, 0, 1)).about
