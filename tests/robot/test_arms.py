"""The Franka and ROS 2 adapters, one situation at a time, on the fake arm."""

import math
import sys
import threading

import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains.adapters import Ros2
from tests.robot.fake_arms import ABORTED, CANCELED, NAMES, Rig
from tests.robot.two_joints import AGENT, STRIDE, fresh, readings

KINDS = pytest.mark.parametrize("kind", ["action", "topic", "franka"])
ROS_KINDS = pytest.mark.parametrize("kind", ["action", "topic"])


def step(arm, by=STRIDE, joint="j1"):
    pose = arm.observe()
    arm.move(0, {name: pose[name] + by * (name == joint) for name in NAMES[:2]})


def longest(rig):
    return max(command.length.max() for command in rig.commands)


@KINDS
def test_an_arm_settles_does_not_sink_and_backs_off_from_a_contact(kind, monkeypatch):
    rig = Rig(monkeypatch, kind, blocked=lambda q: q[0] > 0.4, lag=0.7, sag=0.002, noise=3e-4)
    rig.sleep(1)
    arm, seen = rig.connect(), []
    for _ in range(4):
        step(arm)
        seen.append(rig.q[0])
    assert seen == pytest.approx([0.15, 0.3, 0.3, 0.3], abs=0.003)
    assert rig.q[1] == pytest.approx(-0.004, abs=1e-3)


@ROS_KINDS
def test_an_arm_that_all_but_arrived_against_an_obstacle_can_go_on(kind, monkeypatch):
    rig = Rig(monkeypatch, kind, blocked=lambda q: q[0] > 0.137)
    arm = rig.connect(speed=0.3)
    for by, expected in ((STRIDE, 0.137), (STRIDE, 0.137), (-STRIDE, 0)):
        step(arm, by)
        assert rig.q[0] == pytest.approx(expected, abs=0.015)


@ROS_KINDS
def test_a_reading_that_freezes_near_the_target_does_not_lengthen_the_next_move(kind, monkeypatch):
    rig = Rig(monkeypatch, kind)
    arm = rig.connect(speed=0.3)
    arm.start_run({"j1": {"stride": STRIDE}})
    rig.call_at(0.7, lambda: setattr(rig, "frozen", 0.85 * STRIDE * np.eye(7)[0]))
    step(arm)
    with pytest.raises(RuntimeError, match="does not follow"):
        step(arm, -STRIDE)
    assert longest(rig) <= STRIDE + 1e-9


@KINDS
@pytest.mark.parametrize("joint", ["j1", "j2"])
def test_a_dead_joint_is_a_bump_but_a_dead_arm_is_a_fault(kind, joint, monkeypatch):
    rig = Rig(monkeypatch, kind, dead=[NAMES.index(joint)])
    arm = rig.connect()
    step(arm, joint=joint)
    assert rig.q == pytest.approx(np.zeros(7), abs=1e-6)
    rig.dead = [0, 1]
    with pytest.raises(RuntimeError, match="does not follow"):
        step(arm, joint=joint)


@ROS_KINDS
def test_an_obstacle_that_pushes_a_weak_joint_far_aside_is_a_bump(kind, monkeypatch):
    rig = Rig(monkeypatch, kind)
    rig.reading = lambda: rig.q + 5 * max(0, rig.q[0] - 0.07) * np.eye(7)[1]
    arm = rig.connect(speed=0.3)
    arm.start_run({name: {"stride": STRIDE} for name in NAMES})
    step(arm)
    assert [command.target[0] for command in rig.commands] == [STRIDE, 0, STRIDE, 0]
    assert not any(command.target[1] for command in rig.commands)


@KINDS
def test_a_joint_that_dies_on_its_way_is_a_bump_too(kind, monkeypatch):
    rig = Rig(monkeypatch, kind)
    rig.blocked = lambda q: rig.dead.append(0) if q[0] > 0.07 else None
    arm = rig.connect(**{"dynamics": 0.1} if kind == "franka" else {"speed": 0.3})
    step(arm)
    step(arm, joint="j2")
    assert rig.q[:2] == pytest.approx([0.075, STRIDE], abs=0.01)


@KINDS
@pytest.mark.parametrize("ending", ["succeeds", "aborts", "waits", "scales"])
@pytest.mark.parametrize("delay", [0, 0.25])
def test_after_a_protective_stop_nothing_moves_until_a_new_run(kind, ending, delay, monkeypatch):
    rig = Rig(monkeypatch, kind, ending=ending)
    arm = rig.connect(**{"dynamics": 0.2} if kind == "franka" else {"speed": 0.3})
    target = arm.observe() | {"j1": STRIDE}
    rig.at(delay, halted=True)
    with pytest.raises(Exception, match=r"protective stop|UserStopped|User Stop"):
        arm.move(0, target)
    where, sent, rig.halted = rig.q.copy(), len(rig.commands), False
    rig.sleep(3)
    with pytest.raises(RuntimeError, match="stays still after a fault"):
        arm.move(0, target)
    assert (len(rig.commands), "recover" in rig.events) == (sent, False)
    assert rig.q == pytest.approx(where, abs=1e-9)
    assert cx.execute(AGENT, arm, fresh([0.45, 0]), readings=readings()).status == cx.Status.GOAL


@ROS_KINDS
def test_a_protective_stop_at_the_very_end_of_a_move_is_found_by_the_next(kind, monkeypatch):
    rig = Rig(monkeypatch, kind)
    rig.blocked = lambda q: setattr(rig, "halted", q[0] > 0.92 * STRIDE)
    arm = rig.connect(speed=0.3)
    step(arm)
    with pytest.raises(RuntimeError, match="protective stop"):
        step(arm, joint="j2")
    where, rig.halted, rig.blocked = rig.q.copy(), False, lambda q: False
    rig.sleep(2)
    assert rig.q == pytest.approx(where, abs=1e-9)


@ROS_KINDS
def test_a_controller_that_wants_every_joint_says_so_and_is_content_with_them(kind, monkeypatch):
    rig = Rig(monkeypatch, kind, partial_goals=False)
    with pytest.raises(RuntimeError, match="give `joints`"):
        step(rig.connect())
    step(rig.connect(joints=NAMES))
    assert rig.q == pytest.approx([STRIDE, 0, 0, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (ABORTED, -1, "INVALID_GOAL"),
        (ABORTED, -2, "INVALID_JOINTS"),
        (ABORTED, -3, "OLD_HEADER_TIMESTAMP"),
        (ABORTED, 0, "error code 0"),
        (CANCELED, 0, "something else cancelled"),
    ],
)
def test_a_goal_that_ends_for_another_reason_is_a_fault(status, code, message, monkeypatch):
    rig = Rig(monkeypatch, "action")
    arm = rig.connect(speed=0.1)
    rig.call_at(1, lambda: (rig.end_goal(status, code), rig.hold()))
    with pytest.raises(RuntimeError, match=message):
        step(arm)
    arm.stop()
    assert rig.events == ["goal"]


def test_a_server_that_does_not_answer_is_a_fault_and_is_cancelled_when_it_does(monkeypatch):
    rig, late = Rig(monkeypatch, "action", hung=True, feedback=False), []
    arm = rig.connect()
    rig.answer = lambda future, value: late.append((future, value)) or future
    with pytest.warns(match="not be halted"), pytest.raises(RuntimeError, match="did not end"):
        step(arm)
    del rig.answer
    rig.answer(*late[0])
    arm.stop()
    assert (rig.events, rig.goal) == (["goal", "cancel"], None)


@pytest.mark.parametrize(
    ("kind", "server", "options", "event"),
    [
        ("action", True, {}, "goal"),
        ("action", False, {}, "publish"),
        ("topic", True, {}, "publish"),
        ("action", True, {"trajectories": "/arm/joint_trajectory"}, "publish"),
        ("action", True, {"action": "/arm/follow_joint_trajectory"}, "goal"),
    ],
)
def test_the_action_is_the_default_and_the_topic_still_works(
    kind, server, options, event, monkeypatch
):
    rig = Rig(monkeypatch, kind, action_server=server)
    step(rig.connect(**options))
    assert (rig.events, rig.q[0]) == ([event], pytest.approx(STRIDE))


def test_an_action_that_was_asked_for_is_not_replaced(monkeypatch):
    Rig(monkeypatch, "action", action_server=False)
    with pytest.raises(ConnectionError, match="nothing listens on /arm/act"):
        Ros2(action="/arm/act", startup=1)
    monkeypatch.setitem(sys.modules, "control_msgs.action", None)
    with pytest.raises(ImportError):
        Ros2(action="/arm/act")


@ROS_KINDS
@pytest.mark.parametrize("trouble", [{"offset": 1.35 * np.eye(7)[0]}, {"mute": True}])
@pytest.mark.filterwarnings("ignore:the arm could not be")
def test_a_stop_never_commands_a_wild_or_stale_reading(kind, trouble, monkeypatch):
    rig = Rig(monkeypatch, kind)
    arm = rig.connect(speed=0.1)
    rig.at(1, **trouble)
    with pytest.raises(RuntimeError, match=r"should be|no fresh reading"):
        step(arm)
    arm.stop()
    assert rig.events == (["goal", "cancel"] if kind == "action" else ["publish"])


@KINDS
@pytest.mark.parametrize("from_thread", [False, True])
def test_nothing_is_started_after_a_stop_at_any_moment(kind, from_thread, monkeypatch):
    """The move meets a wall, so that there is a recovery, a back-off and a second try to race."""
    for delay in np.arange(0.02, 10, 0.04):
        rig = Rig(monkeypatch, kind, blocked=lambda q: q[0] > 0.1)
        arm, seen = rig.connect(), []
        target = arm.observe() | {"j1": STRIDE}
        stopper = threading.Thread(target=arm.stop) if from_thread else None

        def stop(rig=rig, arm=arm, seen=seen, stopper=stopper):
            seen += [len(rig.events), rig.q[0]]
            stopper.start() if stopper else arm.stop()
            while not arm._interlock._stopped:
                pass

        rig.call_at(delay, stop)
        try:
            arm.move(0, target)
        except RuntimeError as error:
            seen.append(str(error))
        if not seen:
            break
        stopper and stopper.join()
        later = rig.events[seen[0] :]
        assert seen[2] == "the arm was told to stop"
        assert not {"move", "recover"} & {*later}, delay
        # ROS 2 may get one command more, which holds the arm where it is.
        assert later.count("goal") + later.count("publish") <= 1
        where = rig.q[0]
        rig.blocked, rig.reflex = lambda q: False, False  # a person clears the way and the error
        rig.sleep(1)
        assert (rig.goal, rig.q[0]) == (None, pytest.approx(where, abs=0.2 * STRIDE)), delay
        step(arm, -STRIDE)
        assert rig.q[0] == pytest.approx(where - STRIDE, abs=0.2 * STRIDE)
    assert 0.4 < delay < 9


@KINDS
def test_a_stop_that_ends_between_two_looks_at_the_arm_is_reported_as_a_stop(kind, monkeypatch):
    arm = Rig(monkeypatch, kind).connect()
    watch = arm._gains_until

    def not_there_and_stopped(pose):
        stopper = threading.Thread(target=arm.stop)
        stopper.start()
        stopper.join()
        return False

    monkeypatch.setattr(
        arm, "_gains_until", lambda _, patience: watch(not_there_and_stopped, patience)
    )
    with pytest.raises(RuntimeError, match="told to stop"):
        step(arm)


@KINDS
def test_a_stop_from_another_thread_between_moves_ends_the_run(kind, monkeypatch):
    rig = Rig(monkeypatch, kind)
    arm = rig.connect()

    def stop_after_one(step):
        if step.number == 1:
            (thread := threading.Thread(target=arm.stop)).start()
            thread.join()

    with pytest.raises(cx.RobotFault, match="told to stop"):
        cx.execute(AGENT, arm, fresh([0.6, 0]), readings=readings(), callback=stop_after_one)
    assert len(rig.commands) == 1
    for goal in ([0.6, 0], [0.6, 0.3]):
        assert cx.execute(AGENT, arm, fresh(goal), readings=readings()).status == cx.Status.GOAL
    step(arm)
    assert rig.q[:2] == pytest.approx([0.75, 0.3], abs=1e-5)


def test_a_franka_that_misses_the_first_stop_is_stopped_again(monkeypatch):
    rig = Rig(monkeypatch, "franka", hung=True)
    arm = rig.connect()
    stop, arm._robot.stop = arm._robot.stop, lambda: setattr(arm._robot, "stop", stop)
    with pytest.raises(RuntimeError, match="hangs"):
        step(arm)
    assert (rig.events, rig.in_control) == (["move", "stop"], False)


def test_a_franka_is_not_recovered_from_an_error_that_comes_with_a_contact(monkeypatch):
    rig = Rig(monkeypatch, "franka")
    arm = rig.connect()
    rig.call_at(0.2, lambda: rig.abort('reflex! ["joint_reflex", "power_limit_violation"]'))
    with pytest.raises(Exception, match="power_limit"):
        step(arm)
    assert rig.events == ["move"]


@ROS_KINDS
@pytest.mark.parametrize("limits", [{}, {"j1": {"endless": True, "stride": STRIDE}}])
@pytest.mark.parametrize(("wraps", "start"), [(True, 2.95), (True, -2.95), (False, 1000)])
def test_an_endless_joint_goes_and_backs_off_the_short_way(kind, limits, wraps, start, monkeypatch):
    for moves, wall in ((1, 0.24), (3, 0.5)):  # the first is just past the driver's seam
        rig = Rig(monkeypatch, kind, [start], lambda q, w=wall: abs(q[0] - start) > w, wraps=wraps)
        arm, by = rig.connect(), math.copysign(STRIDE, start)
        arm.start_run(limits)
        for _ in range(5):
            step(arm, by)
        assert rig.q[0] == pytest.approx(start + moves * by)
        assert longest(rig) <= STRIDE + 1e-9


@KINDS
@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"j1": 0.2}, "further than any move"),
        ({"j1": math.tau}, "further than any move"),
        ({"j1": math.nan}, "not finite"),
        ({"j2": 0.15}, "past its limit 0.1"),
    ],
)
def test_a_bad_target_is_not_sent(kind, target, message, monkeypatch):
    rig = Rig(monkeypatch, kind)
    arm = rig.connect()
    arm.start_run({"j1": {"stride": STRIDE}, "j2": {"low": -1, "high": 0.1}})
    with pytest.raises(ValueError, match=message):
        arm.move(0, target)
    assert not rig.commands


@KINDS
def test_an_arm_outside_its_limits_comes_back_and_does_not_back_off_outwards(kind, monkeypatch):
    rig = Rig(monkeypatch, kind, [0.5], lambda q: q[0] < 0.25)
    arm = rig.connect()
    arm.start_run({"j1": {"low": -1, "high": 0.1}})
    step(arm, -STRIDE)
    step(arm, -STRIDE)
    assert max(command.target[0] for command in rig.commands[1:]) < 0.3
    assert rig.q[0] == pytest.approx(0.25, abs=0.02)


def test_a_franka_without_names_takes_the_limits_in_order(monkeypatch):
    rig = Rig(monkeypatch, "franka")
    arm = rig.connect(prefix=None)
    arm.start_run({f"link {n}": {"speed": 0.2 if n == 4 else 9} for n in range(7)})
    arm.move(0, STRIDE * np.eye(7)[4])
    assert rig.commands[0].speed[4] == pytest.approx(0.2)


def test_a_held_joint_whose_publisher_is_slow_is_still_checked(monkeypatch):
    rig = Rig(monkeypatch, "topic", missing="j7")
    arm = rig.connect()
    rig.at(0.6, missing=None, offset=np.eye(7)[6])
    rig.at(0.62, missing="j7")
    with pytest.raises(cx.RobotFault, match="j7=1"):
        cx.execute(AGENT, arm, fresh([0.6, 0]), readings=readings(held={"j7": (-0.1, 0.1)}))


@KINDS
def test_with_a_resolution_small_parts_of_a_move_and_tiny_moves_are_made(kind, monkeypatch):
    rig = Rig(monkeypatch, kind, noise=1e-4)
    arm = rig.connect()
    arm.start_run({name: {"stride": 0.3, "resolution": 1e-4} for name in NAMES[:2]})
    for target in ([0.29, 0.02], [0.29, 0.032], [0.291, 0.032]):
        assert arm.move(1, dict(zip(NAMES, target, strict=False))) is None
        assert rig.q[:2] == pytest.approx(target, abs=3e-4)


def test_a_franka_reports_where_it_was_at_a_reflex_and_the_last_loaded_link(monkeypatch):
    monkeypatch.setattr("tests.robot.fake_arms.NAMES", [f"arm_joint{n}" for n in range(1, 8)])
    rig = Rig(monkeypatch, "franka", blocked=lambda q: q[0] > 0.1)
    rig.torques = [25, -3, 0.2, -8, 0.5, 0, -0.1]
    arm = rig.connect(prefix="arm_joint")
    felt = arm.move(0, {"arm_joint1": STRIDE})
    assert (felt["link"], rig.q[0]) == ("arm_link4", pytest.approx(0))
    assert 0.08 < felt["state"]["arm_joint1"] <= 0.1
    assert arm.move(0, {"arm_joint1": -STRIDE}) is None


@KINDS
@pytest.mark.parametrize("limits", [{}, {"speed": 0.2}])
@pytest.mark.parametrize("wall", [0.2, 1])
def test_a_move_and_its_back_off_keep_to_the_straight_line(kind, limits, wall, monkeypatch):
    change, passed = np.array([0.3, -0.1, 0, 0.01, 0.25, 1e-3, -0.29]), []
    rig = Rig(monkeypatch, kind, blocked=lambda q: passed.append(q) or q[0] > wall)
    arm = rig.connect(**{"dynamics": 0.1} if kind == "franka" else {"speed": 0.3})
    arm.start_run({name: {"stride": 0.3, "resolution": 1e-4} | limits for name in NAMES})
    arm.move(0, dict(zip(NAMES, change, strict=True)))
    assert rig.q == pytest.approx(change * (wall == 1), abs=1e-6)
    assert max(abs(q - change * q[0] / change[0]).max() for q in passed) < 2e-4
    assert max(command.speed.max() for command in rig.commands) <= limits.get("speed", 9) + 1e-9


@pytest.mark.parametrize(
    ("dynamics", "expected"),
    [
        (0.05, [15, 7.5, 1.5, 0.25, 15, 20, 2.56]),
        (0.15, [15, 7.5, 1.5, 0.25, 15, 20, 0.5]),
        (1, [2.25, 7.5, 0.225, 0.0375, 15, 20, 0.075]),
    ],
)
def test_a_frankas_joint_gets_the_acceleration_that_it_needs(dynamics, expected, monkeypatch):
    rig = Rig(monkeypatch, "franka", ddq_d=-4 * np.eye(7)[6])
    arm = rig.connect(dynamics=dynamics)
    arm.start_run({name: {"stride": 0.3, "resolution": 1e-4} for name in NAMES})
    arm.move(0, {"j1": 0.01, "j2": 0.3})
    arm.move(0, {"j1": 0.31, "j3": 0.03, "j4": 1e-3, "j7": 0.01})
    limits = arm._robot.joint_acceleration_limit.get()
    assert limits == pytest.approx(expected)


SLOWED = pytest.mark.parametrize(
    ("kind", "feedback"), [("action", True), ("action", False), ("topic", False)]
)


@SLOWED
@pytest.mark.parametrize("slider", [0.05, 0.2, 0.7])
def test_a_slowed_arm_arrives_and_still_finds_an_obstacle(kind, feedback, slider, monkeypatch):
    rig = Rig(monkeypatch, kind, blocked=lambda q: q[0] > 0.2, slider=slider, feedback=feedback)
    arm = rig.connect(speed=0.3)
    step(arm)
    assert (len(rig.commands), rig.q[0]) == (1, pytest.approx(STRIDE, abs=1e-3))
    step(arm)
    assert (len(rig.commands), rig.q[0]) == (5, pytest.approx(STRIDE, abs=2e-3))
    rig.dead = [0, 1]
    with pytest.raises(RuntimeError, match="does not follow"):
        step(arm, -STRIDE)


@SLOWED
@pytest.mark.parametrize("slider", [0.005, 0.01, 0.015, 0.02, 0.03])
def test_an_arm_too_slow_to_be_seen_moving_is_never_a_bump(kind, feedback, slider, monkeypatch):
    rig = Rig(monkeypatch, kind, slider=slider, feedback=feedback)
    arm, fault = rig.connect(speed=0.3), ""
    try:
        step(arm)
    except RuntimeError as error:
        fault = str(error)
    if fault:
        assert (feedback, "speed slider" in fault) == (False, True), fault
    else:
        assert rig.q[0] == pytest.approx(STRIDE, abs=0.03 * STRIDE)


@pytest.mark.parametrize("delay", [0, 0.3])
def test_a_short_pause_is_waited_for_and_a_long_one_is_a_fault(delay, monkeypatch):
    rig = Rig(monkeypatch, "action")
    arm = rig.connect(speed=0.3, pause=8)
    target = arm.observe() | {"j1": STRIDE}
    rig.at(delay, slider=0)
    rig.at(7, slider=1)
    arm.move(0, target)
    assert (rig.events, rig.q[0]) == (["goal"], pytest.approx(STRIDE))
    rig.at(delay, slider=0)
    with pytest.raises(RuntimeError, match="paused the move for 8 s"):
        arm.move(0, target | {"j1": 0})
    assert (rig.events, rig.goal) == (["goal", "goal", "cancel"], None)


@pytest.mark.parametrize("others", [[], ["_ros2cli_4711", "rosbag2_recorder"]])
@pytest.mark.filterwarnings("ignore:the arm could not be")
def test_a_topic_needs_a_controller_that_listens(others, monkeypatch):
    rig = Rig(monkeypatch, "topic", listeners=others)
    with pytest.raises(ConnectionError, match="nothing listens on /arm/topic"):
        rig.connect(trajectories="/arm/topic", startup=1)
    rig.listeners = [*others, "controller"]
    arm = rig.connect(trajectories="/arm/topic")
    step(arm)
    rig.listeners = others
    with pytest.raises(RuntimeError, match="no controller listens on /arm/topic"):
        step(arm)
    assert rig.events == ["publish"]


@ROS_KINDS
def test_a_slowed_move_outlasts_the_timeout_but_an_unexplained_delay_does_not(kind, monkeypatch):
    rig = Rig(monkeypatch, kind, slider=0.05)
    monkeypatch.setattr("cmax_jax._robot.timeouts.time", sys.modules[Ros2.__module__].time)
    arm, options = rig.connect(speed=0.3), {"readings": readings(), "timeout": 5}
    assert cx.execute(AGENT, arm, fresh([0.3, 0]), **options).status == cx.Status.GOAL
    rig.slider = 1
    with pytest.raises(cx.RobotFault, match="did not finish move within 5 s"):
        cx.execute(AGENT, rig.connect(speed=0.02), fresh([0.6, 0]), **options)


def test_an_onlooker_whose_name_comes_late_is_no_controller(monkeypatch):
    rig = Rig(monkeypatch, "topic", listeners=["_NODE_NAME_UNKNOWN_"])
    rig.at(0.2, listeners=["_ros2cli_1"])
    with pytest.raises(ConnectionError, match="nothing listens on /arm/topic"):
        rig.connect(trajectories="/arm/topic", startup=5)
