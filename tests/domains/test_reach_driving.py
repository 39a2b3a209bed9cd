"""What `reach` and `arm` refuse, and what they tell the loop, when they drive a robot."""

import json
import shlex
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cmax_domains import arm, reach
from tests.robot_files import WIDE, joint, links, mjcf, tip_at, urdf, write

pytestmark = pytest.mark.filterwarnings("ignore:the file gives the arm no shape")

SOFT = '<safety_controller soft_lower_limit="-0.5" soft_upper_limit="1"/>'
CUBE = " ".join(map(str, (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5).ravel()))
OBEDIENT = """
import json, sys
pose = json.loads(sys.argv[1])
print(json.dumps({"protocol": 1, "targets": True}), flush=True)
with open(sys.argv[2], "w", buffering=1) as sent:
    for request in map(json.loads, sys.stdin):
        if request["request"] == "move":
            pose |= request["target"]
            print(json.dumps(request), file=sent)
        print(json.dumps({"id": request["id"], "state": pose}), flush=True)
"""


@pytest.fixture
def drive(tmp_path, cmax_command):
    """Returns the exit code, all that was printed, and the moves that the robot was sent."""

    def run(text, pose, goal, *flags, domain="reach"):
        (sent := tmp_path / "sent").write_text("")
        command = shlex.join([sys.executable, "-c", OBEDIENT, json.dumps(pose), str(sent)])
        words = "--robot", write(tmp_path, text), "--tip", "tool", "--command", command, *flags
        code, out, err = cmax_command("drive", domain, *words, "--goal", json.dumps(goal))
        return code, out + err, [json.loads(line) for line in sent.read_text().splitlines()]

    return run


@pytest.mark.slow
def test_soft_limits_stop_a_move_and_let_an_arm_that_is_outside_them_come_back(tmp_path):
    domain = reach.domain(write(tmp_path, urdf(f"<limit {WIDE}/>{SOFT}")), "tool", stride=0.15)
    costs = jax.vmap(jax.vmap(domain.model.cost, (None, None, 0)), (None, 0, None))(
        None, jnp.array([[0, 0.8], [0, 0.95], [0, 1.3]]), jnp.array([2, 3])
    )
    assert np.isfinite(costs).tolist() == [[True, True], [True, False], [True, False]]
    assert domain.readings.limits["elbow"] == (-0.5, 1)
    assert domain.readings.state([0, 1.3], np.zeros(2))[1] == 1.3


def test_a_joint_is_no_faster_than_its_file_or_its_follower_allows(tmp_path):
    rod = f'<limit {WIDE} velocity="3"/><mimic joint="elbow" multiplier="-4"/>'
    more = '<link name="rod"/>' + joint("crank", "revolute", "upper", "rod", inner=rod)
    text = urdf(f'<limit {WIDE} velocity="2"/>', f'<limit {WIDE} velocity="0"/>', more)
    assert reach.domain(write(tmp_path, text), "tool").readings.speeds == {"elbow": 0.75}


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    """An arm over a floor, with a bowl above it and a bar that its forearm cannot get past."""
    things = '<geom name="floor" type="plane" size="1 1 1"/>'
    things += '<geom name="bowl" type="mesh" mesh="bowl" pos="0 0 0.8"/>'
    things += '<geom name="bar" size="0.04" pos="0.55 0 0.2"/>'
    bowl = f'<asset><mesh name="bowl" vertex="{CUBE}" scale="0.2 0.2 0.2"/></asset>'
    path = write(tmp_path_factory.mktemp("cell"), mjcf(things + links(), bowl))
    return reach.domain(path, "tool", tolerance=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ([2, 0, 0.2], "out of reach.* no nearer to it than 1.3 m"),
        ([0.5, 0.1, 0.5], "out of reach.* 0.1 m"),
        ([0.2, 0, 0.2], "out of reach"),
        ([0.6, 0, -0.05], r"0.05 m inside a known obstacle, floor\.$"),
        ([0, 0, 0.82], "0.08 m inside a known obstacle, bowl.*convex hull"),
        ([0.705, 0, 0.2], "only get there by a collision.*fore and bar overlap"),
    ],
    ids=["far", "off its plane", "too near", "in the floor", "in a bowl", "behind a bar"],
)
def test_a_goal_that_cannot_be_reached_is_refused_with_the_reason(goal, message, cell):
    with pytest.raises(ValueError, match=message):
        cell.check_goal(None, np.array(goal))


@pytest.mark.slow
def test_no_goal_that_a_free_pose_reaches_is_refused(cell):
    goals = jax.lax.map(cell.make_trial, jnp.arange(12)).goal
    random = np.random.default_rng(0).normal(size=goals.shape)
    nearby = goals + 0.005 * random / np.linalg.norm(random, axis=1, keepdims=True)
    assert [cell.check_goal(None, goal) for goal in nearby] == [None] * 12


def test_a_box_that_the_model_is_given_is_a_known_obstacle(cell):
    goal = tip_at(-0.6, 0.2)
    cell.check_goal(None, goal)
    with pytest.raises(ValueError, match="inside a known obstacle, box 1"):
        cell.check_goal(np.array([[goal, [0.05] * 3]]), goal)


def test_a_start_inside_a_hull_is_explained(cell):
    assert cell.readings.start_warning(np.array([-0.6, 0.2])) is None
    warning = cell.readings.start_warning(np.array([-1.5, 0]))
    assert "fore and bowl overlap" in warning
    assert "convex hull" in warning


def test_the_coarse_arm_refuses_a_goal_out_of_reach(tmp_path):
    domain = arm.domain(write(tmp_path, urdf()), "tool")
    domain.check_goal(None, tip_at(1.4, -0.3))
    with pytest.raises(ValueError, match="out of reach"):
        domain.check_goal(None, np.array([0.9, 0, 0.2]))


TWO_ARMS = mjcf(
    links()
    + """<body pos="0 1 0"><joint name="other" axis="0 0 1"/>
        <geom type="capsule" size="0.02" fromto="0 0 0 0.5 0 0"/></body>
    <body pos="0 -1 0"><joint name="wheel" axis="0 0 1"/>
        <geom type="cylinder" size="0.1 0.02"/></body>
    <body pos="0 -2 0"><joint name="dial" axis="0 0 1"/></body>"""
)


def test_a_held_joint_off_the_chain_is_a_fault_if_it_moves_a_shape(tmp_path):
    path, pose = write(tmp_path, TWO_ARMS), {"shoulder": 0, "elbow": 0}

    def read(others, **options):
        readings = reach.domain(path, "tool", **options).readings
        return [readings.state(pose | each, np.zeros(2)).tolist() for each in others]

    harmless = {"other": 0.01}, {"other": 2 * np.pi}, {"wheel": 2, "dial": 2}
    assert read(harmless) == [[0, 0]] * 3
    with pytest.raises(ValueError, match=r"other.*--hold.*other=0\.1"):
        read([{"other": 0.1}])
    assert read([{"other": 0.1}], hold=("other=0.1",)) == [[0, 0]]
    assert read([{"other": 0.1}], ignore=("other",)) == [[0, 0]]
    with pytest.raises(ValueError, match="ignore must name a joint that is not planned"):
        read([], ignore=("elbow",))


@pytest.mark.slow
def test_a_bump_is_remembered_a_whole_turn_later(tmp_path):
    text = urdf(shoulder="").replace('"shoulder" type="revolute"', '"shoulder" type="continuous"')
    domain = reach.domain(write(tmp_path, text), "tool")
    agent, pose = domain.recipe()(), jnp.array([3.0, 0.0])
    memory = agent.init(jax.random.key(0), pose, jnp.zeros(3))
    memory = agent.observe(memory, pose, 1, pose)[0]
    wrong = [bool(agent.is_wrong(memory, pose.at[0].add(turn))[1]) for turn in (-2 * np.pi, np.pi)]
    assert wrong == [True, False]


@pytest.mark.slow
def test_an_endless_joint_goes_the_short_way_from_wherever_it_is(drive):
    text = urdf(shoulder="").replace('"shoulder" type="revolute"', '"shoulder" type="continuous"')
    angles = 13 + np.cumsum([2.5, 2.5, 2.5, -2.6, 1, -2.6, -2.6, -2.6])
    goals = [tip_at(angle, 0).tolist() for angle in angles]
    code, out, moves = drive(text, {"shoulder": 13, "elbow": 0}, goals)
    assert (code, "surprise" in out) == (0, False), out
    steps = np.diff([13] + [move["target"]["shoulder"] for move in moves])
    assert np.abs(steps).max() < 0.15
    assert np.abs(steps).sum() < np.abs(np.diff([13, *angles])).sum() + 1
    assert 13 + steps.sum() == pytest.approx(angles[-1], abs=0.4)


@pytest.mark.slow
def test_the_driver_sends_nothing_for_a_bad_goal_or_a_second_arm_out_of_place(drive):
    pose, good = {"shoulder": 0, "elbow": 0, "other": 0}, tip_at(0.5, 0.5).tolist()
    code, out, moves = drive(TWO_ARMS, pose, [good, [2, 0, 0.2]])
    assert (code, moves, "goal 2 of the list" in out, "out of reach" in out) == (2, [], True, True)
    code, out, moves = drive(TWO_ARMS, pose | {"other": 1.0}, good)
    assert (code, moves, "other=1" in out) == (3, [], True), out


@pytest.mark.slow
def test_a_sudden_bump_is_tried_again_before_it_is_believed(tmp_path):
    domain = reach.domain(write(tmp_path, urdf()), "tool")
    agent, pose = domain.recipe()(), jnp.zeros(2)
    memory = agent.init(jax.random.key(0), pose, tip_at(1.4, -0.3))
    for far in (-1.0, -1.4, -1.8):
        memory = agent.observe(memory, pose.at[0].set(far), 1, pose.at[0].set(far))[0]
    action, memory, info = agent.act(memory, pose)
    route = memory.learnt.values.prepared.waypoints
    again, memory, _ = agent.act(agent.observe(memory, pose, action, pose)[0], pose)
    assert (again, memory.learnt.belief.bumps) == (action, 3)
    np.testing.assert_array_equal(memory.learnt.values.prepared.waypoints, route)
    lost = agent.observe(memory, pose, action, info.predicted)[0]
    assert (lost.learnt.belief.bumps, agent.is_wrong(lost, pose).any()) == (3, False)
    real = agent.observe(memory, pose, action, pose)[0]
    assert real.learnt.belief.bumps == agent.forget(real, older_than=9).learnt.belief.bumps == 4
    assert agent.act(real, pose)[0] != action
