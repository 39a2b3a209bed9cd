"""Small arms end where their files say, and a cart on a rail stops at a wall however far it is."""

import functools

import jax
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import motion
from tests.domains.test_motion_meaning import CRATE, FLOATING, PARKED, SHELL
from tests.planar import (
    ARM,
    CHAIN,
    asking,
    box,
    files,
    joint,
    joint_goal,
    link,
    load,
    place_goal,
    state,
    tool_at,
    trial_of,
    world,
)

pytestmark = pytest.mark.slow
RAIL = link("base") + link("cart", (0.2, 0.2, 0.2))
RAIL += joint("x", "base", "cart", kind="prismatic", axis="1 0 0", limits=(0, 100))
# Every arm here has the shell, which is switched off, so that one compiled program serves them all.
UNCHECKED = '<disable_default_collisions link="shell"/>'
SUBGROUPS = """<group name="a"><chain base_link="base" tip_link="upper"/></group>
    <group name="b"><chain base_link="upper" tip_link="tool"/></group>
    <group name="arm"><group name="a"/><group name="b"/></group>"""


def runner(domain):
    agent = domain.recipe()(rounds=4, shortcuts=2)
    run = jax.jit(lambda trial: cx.rollout(agent, domain.world_step, trial, 40, record=True))

    def states(domain):
        end = jax.device_get(run(trial_of(domain)))
        assert end.status == cx.Status.GOAL
        return end.trajectory.states[: end.steps + 1]

    return states


def test_the_arm_arrives_at_what_the_files_mean(tmp_path):
    def problem(scene=None, request=None, srdf=CHAIN, **options):
        return load(tmp_path, scene, request, srdf + UNCHECKED, ARM + SHELL, **options)

    states, near = runner(problem()), functools.partial(np.testing.assert_allclose, atol=0.01)
    ends = states(problem(srdf=SUBGROUPS, goal='{"position": [0.3, 0.4, 0.2]}'))
    near(tool_at(ends[-1]), [0.3, 0.4, 0.2])
    near(states(problem(world(box("bench", (0.5, 0, 0.07), (0.4, 0.4, 0.14)))))[-1], [1, 0.5, 0])
    two = asking(joint_goal(1.57, 0, 0), joint_goal(-1, 0, 0))
    near(states(problem(world(CRATE), two))[-1], [-1, 0, 0])
    post = world(box("post", (-0.5, 0, 0.2), frame="cell"))
    near(states(problem(post, srdf=CHAIN + FLOATING))[-1], [1, 0.5, 0])
    near(states(problem(srdf=CHAIN + PARKED, goal="parked"))[-1], [1, 0.5, -0.25])
    back_in = states(problem(None, asking(joint_goal(2.5, 2, 0), start=state(2.54, -2, 0))))
    assert back_in[0, 0] > 2.5 >= back_in[1:, 0].max()
    options = files(
        tmp_path, world(), asking(joint_goal(0.5, 0, 0)), CHAIN + UNCHECKED, ARM + SHELL
    )
    (tmp_path / "scene2.yaml").write_text("world: {octomap: {octomap: {data: [0, 0]}}}")
    near(states(motion.domain(**options | {"scene": tmp_path}))[-1], [0.5, 0, 0])
    barely = states(problem(None, asking(place_goal((0, 0.756, 0.2)))))  # 6 mm out of reach
    assert np.linalg.norm(tool_at(barely[-1]) - [0, 0.756, 0.2]) < 0.01


def test_a_passive_joint_is_not_driven(tmp_path):
    domain = load(
        tmp_path, None, asking(place_goal((0, 0.65, 0.2))), CHAIN + '<passive_joint name="j2"/>'
    )
    first, last = runner(domain)(domain)[-1]
    assert abs(last) == pytest.approx(np.arccos((0.65**2 - 0.6**2 - 0.15**2) / 0.18), abs=0.03)
    assert np.linalg.norm(tool_at([first, 0, last]) - [0, 0.65, 0.2]) < 0.01


def on_rail(folder, scene, start, goal):
    return load(
        folder, scene, {"start_state": {}}, None, RAIL, tip="cart", start=[start], goal=[goal]
    )


def test_a_cart_is_never_offered_a_move_through_a_wall(tmp_path):
    base = {"multi_dof_joint_state": {"transforms": [{"translation": [0, 12, 0]}]}}
    plane = {"id": "wall", "planes": [{"coef": [1, 0, 0, -5]}], "plane_poses": [{}]}
    targets = None
    for scene, start, goal, face in [
        (world(box("wall", (5, 0, 0), (0.05, 2, 2))), 4, 6, 4.875),
        (world(box("wall", (35, 0, 0), (0.05, 2, 2))), 36, 34, 35.125),
        (world(box("wall", (99, 0, 0), (0, 2, 2))), 98, 100, 98.9),
        (world(plane, robot_state=base), 4, 6, 4.9),
    ]:
        domain = on_rail(tmp_path, scene, start, goal)
        targets = targets or jax.jit(domain.model.proposals.targets)
        trial = trial_of(domain)
        pose = trial.start
        for _ in range(30):
            pose = targets(trial.params, trial.goal, pose, None)[0]
        assert 0 < (face - pose[0]) * np.sign(goal - start) < 0.102


def test_a_failed_move_does_not_freeze_the_arm(tmp_path):
    class FailsOnce:
        wants_targets, at, sent = True, np.array([4], np.float32), ()

        def observe(self):
            return self.at

        def move(self, action, target):
            self.sent += (float(target[0]),) * (action > 0)
            if len(self.sent) == 1 and action:
                raise cx.MoveFailed
            self.at = np.asarray(target)

        def stop(self):
            pass

    domain, robot = on_rail(tmp_path, world(), 4, 5), FailsOnce()
    agent = domain.recipe("replan")(rounds=4, shortcuts=2)
    report = cx.execute(agent, robot, agent.init(*trial_of(domain)[:4]), max_steps=40)
    assert report.status == cx.Status.FAILED
    report = cx.execute(agent, robot, report.memory, max_steps=40)
    assert (report.status, robot.sent.count(robot.sent[0])) == (cx.Status.GOAL, 1)
