"""What the loop checks of any robot, given a `Readings`."""

import math

import numpy as np
import pytest

import cmax_jax as cx
from tests.robot.two_joints import AGENT, STRIDE, fresh, readings


class Follower:
    wants_targets = True

    def __init__(self, *at, wraps=False, errors=()):
        self.at, self.wraps, self.errors, self.changes = np.array(at, float), wraps, [*errors], []

    def observe(self):
        if self.wraps:
            self.at[0] = math.remainder(self.at[0], math.tau)
        return self.at + np.array([self.errors.pop(0) if self.errors else 0, 0])

    def move(self, action, target):
        self.changes.append(target - self.at)
        self.at = np.array(target)

    def stop(self):
        pass


def drive(robot, memory, checks, **keywords):
    """The report and the fault. Nothing here is an obstacle, so nothing may be learnt as one."""
    try:
        report, fault = cx.execute(AGENT, robot, memory, readings=checks, **keywords), ""
    except cx.RobotFault as error:
        report, fault = error.report, str(error)
    assert report.memory.learnt.response.counts.sum() == 0
    assert np.abs(robot.changes).max(initial=0) <= 1.05 * STRIDE
    return report, fault


@pytest.mark.parametrize(("turns", "wraps"), [(0, True), (2, False), (-159, False), (1e6, False)])
def test_an_endless_joint_is_driven_in_the_robots_own_turn(turns, wraps):
    robot = Follower(2.9 + turns * math.tau, 0, wraps=wraps)
    report, _ = drive(robot, fresh([3.5, 0], [2.9, 0]), readings(endless=["j1"]))
    assert report.status == cx.Status.GOAL
    assert np.array(robot.changes) == pytest.approx(np.array([[STRIDE, 0]] * 4), abs=1e-6)


def test_an_endless_joint_stays_in_the_turn_of_the_saved_memory(tmp_path):
    robot, states = Follower(2.9, 0, wraps=True), []
    for goal in ([3.5, 0], [3.5, 0.15]):
        keywords = {"checkpoint": tmp_path / "m", "retarget": True, "callback": states.append}
        drive(robot, fresh(goal), readings(endless=["j1"]), **keywords)
    assert states[-1].state == pytest.approx([3.5, 0], abs=1e-5)


def test_the_user_is_warned_of_a_start_once_and_the_run_goes_on():
    checks = readings(start_warning=lambda state: f"at {state[0]:.1f}" if state[0] else None)
    with pytest.warns(UserWarning, match="at 0.3") as caught:
        report, _ = drive(Follower(0.3, 0), fresh([0.9, 0], [0.3, 0]), checks)
    assert (report.status, len(caught)) == (cx.Status.GOAL, 1)


@pytest.mark.parametrize("size", [-1.35, -0.1, 0.1, 0.2, 1.35])
@pytest.mark.parametrize("when", range(5))
def test_one_wild_reading_is_neither_learnt_nor_moved_from(size, when):
    robot = Follower(0, 0, errors=[0] * (when and when + 1) + [size])
    report, fault = drive(robot, fresh([0.6, 0]), readings())
    assert "one move changes it by at most 0.15" in fault or report.status == cx.Status.GOAL
    assert bool(fault) == (abs(size) > STRIDE)


def test_a_reading_that_stays_wild_is_a_fault():
    report, fault = drive(Follower(0, 0, errors=[0] * 3 + [1] * 9), fresh([0.6, 0]), readings())
    assert (report.steps, "j1 went from 0.15 to 1.3" in fault) == (2, True)


@pytest.mark.parametrize(
    ("changes", "start", "steps", "message"),
    [
        ({"strides": {"j1": 0.1}}, 0, 0, "one move changes it by at most 0.1"),
        ({"limits": {"j1": (-1, 0.4)}}, 0, 2, "take j1 to 0.45, past its limit of 0.4"),
        ({"limits": {"j1": (-1, 0.4)}}, 0.45, 0, "past its limit"),
        ({"limits": {"j1": (-1, 0.6), "j2": (0.5, 1)}}, 0, 4, ""),
        ({"limits": {"j1": (-1, 0.6)}}, 1.05, 3, ""),
    ],
)
def test_no_move_passes_a_stride_or_a_limit(changes, start, steps, message):
    report, fault = drive(Follower(start, 0), fresh([0.6, 0]), readings(**changes))
    assert (report.steps, message in fault, bool(fault)) == (steps, True, bool(message))


def test_a_left_over_move_that_is_now_too_long_is_planned_again(tmp_path):
    robot, path, loaded = Follower(0, 0), tmp_path / "m", []
    drive(robot, fresh([0.6, 0]), readings(), checkpoint=path, callback=lambda step: 1 / 0)
    robot.at[0] = -0.2 * STRIDE

    def load(step):
        loaded.append(int(cx.load_memory(path, AGENT, fresh([0.6, 0])).steps))

    report, _ = drive(robot, fresh([0.6, 0]), readings(), checkpoint=path, callback=load)
    assert (report.status, loaded) == (cx.Status.GOAL, [0, 1, 2, 3])


def test_every_displaced_held_joint_is_named():
    held = {"left": (0.4, 0.6), "right": (-0.1, 0.1), "wrist": (3, 3.2), "fine": (0, 1)}
    pose = {"j1": 0, "j2": 0, "left": 1.25, "right": -2, "wrist": 3.1 - math.tau, "fine": 0}
    for advice, ending in (
        ("Pass --hold {held}.", r"Pass --hold left=1.25 right=-2\.$"),
        ("Move them.", r"at left=1.25 right=-2\. Move them\.$"),
    ):
        checks = readings(held=held, endless=["wrist"], held_advice=advice)
        with pytest.raises(ValueError, match=r"left = 1.25, .* 0.4 to 0.6; right = -2.*" + ending):
            checks.state(pose, np.zeros(2, np.float32))


@pytest.mark.parametrize(
    "changes",
    [
        {"endless": ["j3"]},
        {"speeds": {"j1": 0}},
        {"strides": {"j1": -1}},
        {"limits": {"j1": (1, 0)}},
    ],
)
def test_bad_limits_are_refused(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        readings(**changes)
