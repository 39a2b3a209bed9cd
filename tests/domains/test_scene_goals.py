"""Where a scene's body and obstacles really are, and which goals are refused."""

import json
import lzma
import shutil
import sys

import jax
import mujoco
import numpy as np
import pytest
from matplotlib.figure import Figure

import cmax_jax as cx
from cmax_domains import scene
from tests.domains.test_scene import SCENES
from tests.domains.test_scene_servos import places, walk
from tests.robot.test_saving import FIXTURES
from tests.robot_files import write

CART = """<mujoco><option timestep="0.01" integrator="implicitfast"/><worldbody>
    <body mocap="true" pos="0 0 0"><body pos="0 0 0.1"><body name="cart" euler="0 0 0">
      <joint name="x" type="slide" axis="1 0 0" range="-1 1"/>
      <joint name="y" type="slide" axis="0 1 0" ref="0"/>
      <geom size="0.05" mass="1"/><site name="mark" pos="0.02 0 0"/></body></body></body>
    <!--bodies--></worldbody><!--more-->
    <actuator><position joint="x" kp="400" kv="40"/><position joint="y" kp="400" kv="40"/>
    </actuator></mujoco>"""
GOAL = np.array([0.5, 0.2, 0.1])
WALL = '<geom name="wall" type="box" pos="0.5 0.2 0.1" size="0.1 0.3 0.1" {}/>'
OCTAHEDRON = "0.2 0 0  -0.2 0 0  0 0.2 0  0 -0.2 0  0 0 0.2  0 0 -0.2"
MESH = f'<asset><mesh name="bowl" vertex="{OCTAHEDRON}"/></asset>'


def cart(bodies="", more=""):
    return CART.replace("<!--bodies-->", bodies).replace("<!--more-->", more)


def keyed(fields, bodies=""):
    return cart(bodies, f"<keyframe><key {fields}/></keyframe>")


def build(folder, model, world=None, body="cart", goal=GOAL, **options):
    paths = [text and write(folder, {f"{n}.xml": text}) for n, text in enumerate((model, world))]
    return scene.domain(paths[0], body, tuple(goal), paths[1], **options)


def mark_at(text, qpos):
    model = mujoco.MjModel.from_xml_string(text)
    data = mujoco.MjData(model)
    if model.nkey:
        mujoco.mj_resetDataKeyframe(model, data, 0)
    data.qpos = qpos
    mujoco.mj_kinematics(model, data)
    return data.site("mark").xpos.copy()


WORLDS = {
    "parent": CART.replace('pos="0 0 0.1"', 'pos="0 0.2 0.1"'),
    "turned": CART.replace('euler="0 0 0"', 'euler="0 0 30"'),
    "axis": CART.replace('axis="1 0 0"', 'axis="1 0.5 0"'),
    "ref": CART.replace('ref="0"', 'ref="0.2"'),
    "site": CART.replace('pos="0.02 0 0"', 'pos="-0.2 0 0"'),
    "mocap": keyed('mpos="0.2 0 0" mquat="0.98 0 0 0.2"'),
    "numbering": CART.replace("<worldbody>", '<worldbody><body pos="0 3 0"/>').replace(
        'pos="0 0 0"', 'pos="0 0.2 0"'
    ),
}


@pytest.mark.parametrize("name", WORLDS)
def test_the_goal_test_follows_the_worlds_body(name, tmp_path):
    domain = build(tmp_path, CART, WORLDS[name], "mark", tolerance=0.05)
    states = np.mgrid[0:0.9:0.03, -0.2:0.6:0.03].reshape(2, -1).T
    away = np.array([np.linalg.norm(mark_at(WORLDS[name], s) - GOAL) for s in states[::3]])
    passed = jax.jit(jax.vmap(domain.model.is_goal, (None, 0)))(GOAL, states[::3])
    assert passed.any()
    assert away[np.asarray(passed)].max() <= 0.05
    assert "the world puts mark up to" in domain.about


@pytest.mark.slow
def test_a_body_that_the_world_places_elsewhere_arrives_there(tmp_path):
    domain = build(tmp_path, CART, WORLDS["mocap"], "mark", tolerance=0.05)
    found = cx.rollout(domain.recipe()(), domain.world_step, domain.make_trial(0), 60)
    assert found.status == cx.Status.GOAL
    assert np.linalg.norm(mark_at(WORLDS["mocap"], found.state) - GOAL) <= 0.05


def test_a_world_without_the_body_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"1\.xml, got 'mark'"):
        build(tmp_path, CART, CART.replace("mark", "other"), "mark")


def test_a_trial_starts_as_the_world_is_written(tmp_path):
    trial = build(tmp_path, CART, keyed('qpos="-0.4 0.3" qvel="0.1 0"')).make_trial(0)
    np.testing.assert_allclose(trial.start, [-0.4, 0.3], atol=0.03)
    np.testing.assert_allclose(trial.world.qvel, [0.1, 0])
    can = (SCENES / "can.xml").read_text()
    moved = can.replace('pos="-0.2 0 0.025"', 'pos="-0.1 0.3 0.025"')
    start = build(tmp_path, can, moved, "can", (0.25, 0, 0.025)).make_trial(0).start
    np.testing.assert_allclose(start[2:4], [-0.1, 0.3], atol=0.04)


def test_noise_alone_does_not_bring_the_body_to_the_goal(tmp_path):
    domain = build(tmp_path, CART, tolerance=0.05, stride=0.05, noise=0.03)
    near = np.array([0.38, 0.2], np.float32)
    worlds = jax.vmap(lambda seed: domain.make_trial(seed).world._replace(qpos=near))(np.arange(99))
    worlds, readings = jax.vmap(lambda world: domain.world_step(world, near, 1))(worlds)
    assert np.linalg.norm(worlds.qpos - GOAL[:2], axis=1).min() > 0.06
    assert np.std(readings[:, 1]) > 0.02
    assert not jax.vmap(domain.model.is_goal, (None, 0))(GOAL, readings).any()


GATE = '<body mocap="true" pos="0 5 0"><geom type="box" size="0.4 0.03 0.2"/></body>'
SHUT = keyed('mpos="0 0 0  0.25 0 0.1" mquat="1 0 0 0  1 0 0 1"', GATE)


@pytest.mark.parametrize("engine", ["mujoco", pytest.param("mjx", marks=pytest.mark.slow)])
def test_a_mocap_wall_stands_where_the_keyframe_has_it(engine, tmp_path):
    states = walk(build(tmp_path, SHUT, engine=engine), [1] * 10)
    assert states[-1, 0] == pytest.approx(0.25 - 0.03 - 0.05, abs=0.005)


def test_a_mocap_wall_is_in_the_guide_and_the_picture_as_a_fixed_one_is(tmp_path):
    fixed = cart('<geom type="box" pos="0.25 0 0.1" euler="0 0 90" size="0.4 0.03 0.2"/>')
    prices, outlines = [], []
    for text in (SHUT, fixed):
        domain, figure = build(tmp_path, text), Figure()
        prices.append(domain.recipe().args[0].field.prices)
        states = np.zeros((2, 2))
        moves = cx.Trajectory(states, np.zeros(1), np.zeros(1, bool), states[:1], states[None])
        domain.draw(figure, cx.Trial(None, states[0], GOAL), moves, domain.recipe().keywords)
        corners = figure.axes[0].patches[0].get_xy()
        outlines.append([corners.min(axis=0), corners.max(axis=0)])
    np.testing.assert_array_equal(*prices)
    np.testing.assert_allclose(outlines, [[[0.22, -0.4], [0.28, 0.4]]] * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "goal", "message"),
    [
        (CART, (1.2, 0, 0.1), "out of reach"),
        (CART, (0.5, 30, 3), "out of reach"),
        (cart(WALL.format("")), GOAL, "inside a known obstacle, the box 'wall'"),
        (SHUT, (0.25, 0.3, 0.1), "inside a known obstacle"),
        (
            cart('<geom type="mesh" mesh="bowl" pos="0.5 0.2 0.1"/>', MESH),
            GOAL,
            "'bowl'.*convex hull",
        ),
    ],
    ids=["limit", "plane", "wall", "mocap", "mesh"],
)
def test_an_impossible_goal_is_refused_with_the_reason(text, goal, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        build(tmp_path, text, goal=goal)
    with pytest.raises(ValueError, match=message):
        build(tmp_path, text, goal=(-0.5, 0, 0.1)).check_goal(None, np.array(goal))


LOOSE = '<body><joint type="slide" axis="1 0 0"/>' + WALL.format('mass="0.01"') + "</body>"
SOFT_LIMIT = CART.replace('range="-1 1"', 'range="-1 0.2" solreflimit="2 1"')


@pytest.mark.parametrize(
    ("model", "world"),
    [
        (cart(WALL.format("")), CART),
        (CART.replace("-1 1", "-1 0.1"), CART),
        (cart(LOOSE), None),
        (cart(WALL.format('contype="2" conaffinity="2"')), None),
        (cart(WALL.format('solref="3 1"')), None),
        (cart(WALL.format(""), '<contact><exclude body1="world" body2="cart"/></contact>'), None),
        (cart(WALL.format("").replace("0.5 0.2", "0.62 0.2")), None),
        (SOFT_LIMIT, None),
    ],
    ids=["no wall", "no limit", "loose", "ghost", "foam", "excluded", "touching", "soft limit"],
)
def test_a_goal_that_the_world_lets_the_body_reach_is_not_refused(model, world, tmp_path):
    domain = build(tmp_path, model, world, goal=(0.5, 0, 0.1), tolerance=0.05)
    states = walk(domain, [1] * 40)
    found = places(tmp_path / ("1.xml" if world else "0.xml"), states, "cart")
    assert np.linalg.norm(found - (0.5, 0, 0.1), axis=1).min() <= 0.05


def test_an_arm_is_refused_only_what_no_pose_reaches():
    domain = scene.domain(SCENES / "crane.xml", "hook", (0.3, 0.4, 0.15), tolerance=0.02)
    model, random = (
        mujoco.MjModel.from_xml_path(str(SCENES / "crane.xml")),
        np.random.default_rng(0),
    )
    data, (low, high) = mujoco.MjData(model), model.jnt_range.T
    for data.qpos in low + (high - low) * random.uniform(-0.5, 1.5, (40, 3)).clip(0, 1):
        mujoco.mj_forward(model, data)
        if not data.ncon:
            way = random.normal(size=3)
            domain.check_goal(None, data.site("hook").xpos + 0.0199 * way / np.linalg.norm(way))
    for goal in ((0.7, 0, 0.3), (0, 0, 0.3), (-0.55, 0, 0.3)):  # too far, too near, and behind
        with pytest.raises(ValueError, match="out of reach"):
            domain.check_goal(None, np.array(goal))


def test_a_robot_is_not_started_if_one_of_its_goals_is_impossible(tmp_path, cmax_command):
    started = tmp_path / "started"
    robot = write(tmp_path, {"robot.py": f"open({str(started)!r}, 'w')"})
    flags = "scene", "--model", write(tmp_path, CART), "--body", "cart"
    goals = json.dumps([[0.5, 0, 0.1], [2, 0, 0.1]])
    code, _, err = cmax_command(
        "drive", *flags, "--goal", goals, "--command", f'"{sys.executable}" "{robot}"'
    )
    assert (code, "goal 2" in err, "out of reach" in err, started.exists()) == (2, 1, 1, 0)
    code, _, err = cmax_command("run", *flags, "--goal", 2, 0, 0.1)
    assert (code, "--goal (2, 0, 0.1) is out of reach" in err) == (2, True)


def test_a_start_inside_the_hull_of_a_mesh_is_explained(tmp_path):
    bowl = '<geom type="mesh" mesh="bowl" pos="{} 0 0.1"/>'
    about = build(tmp_path, CART, cart(bowl.format(-0.1), MESH)).about
    assert ("overlaps the mesh 'bowl'" in about, "convex hull" in about) == (True, True)
    assert "hull" not in build(tmp_path, cart(bowl.format(-0.5), MESH)).about
    held = cart(bowl.format(0), MESH).replace(
        'type="slide" axis', 'frictionloss="1e9" type="slide" axis'
    )
    with pytest.raises(ValueError, match=r"moved by no servo.*'bowl'.*convex hull"):
        build(tmp_path, held.replace('kp="400"', 'kp="0.001"'))


OLD = FIXTURES / "tuned-scene-e159ed5"


def test_a_memory_from_when_servos_sank_is_taken_over_with_what_it_learnt(tmp_path):
    (tmp_path / "m").write_bytes(lzma.decompress((OLD / "cmax.safetensors.xz").read_bytes()))
    domain = scene.domain(OLD / "hoist.xml", "hook", (0.5, 0, 0.8), OLD / "hoist_world.xml")
    agent, bumped = domain.recipe()(), np.array([0.1113, -0.0448], np.float32)
    memory = cx.load_memory(tmp_path / "m", agent, agent.init(*domain.make_trial(0)[:4]))
    assert agent.is_wrong(memory, bumped).tolist() == [False, True, False, False]


@pytest.mark.slow
def test_a_run_from_when_servos_sank_continues_with_its_own_settings(tmp_path, cmax_command):
    shutil.copytree(OLD / "run", run := tmp_path / "run")
    for name in ("chunks/0000000001.csv", "trials.csv"):
        (run / name).unlink()
    files = "--model", OLD / "hoist.xml", "--world", OLD / "hoist_world.xml"
    flags = "--body", "hook", "--goal", 0.5, 0, 0.8, "--seeds", 2, "--out", run
    code, out, err = cmax_command("run", "scene", *files, *flags)
    assert code == 0, err
    assert ("1 trials finished earlier" in out, "cell=0.04 " in out) == (True, True)
    now, then = (json.loads((at / "run.json").read_text()) for at in (run, OLD / "run"))
    assert now["settings"] == then["settings"]
    rows, earlier = ((at / "trials.csv").read_text().splitlines() for at in (run, OLD / "run"))
    assert (len(rows), rows[:2]) == (3, earlier[:2])
