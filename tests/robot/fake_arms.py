"""A seven-joint arm on a clock of its own, behind stand-ins for `rclpy` and `franky`.

The controller does what joint_trajectory_controller is documented to do: it follows a cubic spline,
drops or rejects what it cannot take, holds where the arm is after a cancel or an abort, and holds
the last point after a success. `slider` scales its clock, as on a UR. The Franka's joints end
together, but each has a profile of its own, as in franky. `Rig.commands` has each command, measured
against the true arm.
"""

import collections
import math
import sys
import threading
import types
from types import SimpleNamespace as Record

import numpy as np

from cmax_domains.adapters import Franka, Ros2, controllers, franka, ros2, servoed

NAMES = [f"j{n}" for n in range(1, 8)]
TICK = 0.02
FR3_SPEEDS = np.array([2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26])
SUCCEEDED, CANCELED, ABORTED = 4, 5, 6
ACCELERATIONS = np.array([15, 7.5, 10, 12.5, 15, 20, 20])
Command = collections.namedtuple("Command", "time target length speed")


class Killed(BaseException):
    """The driver's process is gone."""


class Future:
    value = None

    def done(self):
        return self.value is not None

    def result(self):
        return self.value


class Rig:
    """`kind` is action, topic or franka. `blocked(positions)` is the obstacle."""

    def __init__(self, monkeypatch, kind, start=(), blocked=lambda q: False, **traits):
        self.kind, self.blocked, self.now, self.lock = kind, blocked, 1.0, threading.RLock()
        self.q = np.array([*start, *[0.0] * (7 - len(start))])
        self.hold()
        self.commands, self.events, self.alarms = [], [], []
        self.inbox, self.goal, self.error, self.in_control = collections.deque(), None, None, False
        # Traits of the arm and its controller.
        self.wraps, self.dead, self.lag, self.noise, self.sag = False, [], 0.0, 0.0, 0.0
        self.ending, self.partial_goals, self.reflexes, self.stamps = "succeeds", True, True, True
        self.slider, self.feedback, self.listeners = 1.0, True, ["controller"]
        self.ddq_d = np.zeros(7)
        # Troubles.
        self.halted = self.inactive = self.hung = self.mute = self.killed = self.reflex = False
        self.offset, self.frozen, self.missing = np.zeros(7), None, None
        self.random = np.random.default_rng(0)
        vars(self).update(traits)
        clock = Record(monotonic=lambda: self.now, sleep=self.sleep)
        for module in (controllers, franka, ros2, servoed):
            monkeypatch.setattr(module, "time", clock)
        for name, members in (_franky(self) if kind == "franka" else _ros(self)).items():
            module = types.ModuleType(name)
            vars(module).update(members or {})
            monkeypatch.setitem(sys.modules, name, module if members is not None else None)

    def connect(self, **options):
        self.killed = False
        self.inbox.clear()
        if self.kind == "franka":
            return Franka("127.0.0.1", **{"prefix": "j", "dynamics": 0.5} | options)
        return Ros2(**{"speed": 2.0, "stale": 0.2} | options)

    def at(self, seconds, **changes):
        """Changes attributes so many seconds from now."""
        self.call_at(seconds, lambda: vars(self).update(changes))

    def call_at(self, seconds, function):
        self.alarms = sorted([*self.alarms, (self.now + seconds, function)], key=lambda a: a[0])

    def sleep(self, seconds):
        for _ in range(max(1, round(seconds / TICK))):
            with self.lock:
                self.tick()
            while self.alarms and self.alarms[0][0] <= self.now:
                self.alarms.pop(0)[1]()
            if self.killed:
                raise Killed

    def hold(self):
        self.follow(0, 1.0)
        self.progress = 1.0

    def reading(self):
        if self.frozen is not None:
            return self.frozen
        q = self.q + self.offset + self.noise * self.random.uniform(-1, 1, 7)
        q[0] = math.remainder(q[0], math.tau) if self.wraps else q[0]
        return q

    def record(self, target, seconds=None, speed=None):
        """Notes a command, as the change from where the driver says that the arm truly is."""
        if self.killed:
            raise Killed
        here = self.q.copy()
        here[0] = math.remainder(here[0], math.tau) if self.wraps else here[0]
        change = target - here
        speed = 1.875 * abs(change) / seconds if speed is None else speed
        self.commands.append(Command(self.now, target, abs(change), speed))
        return change

    def follow(self, change, seconds, skew=1):
        self.skew = skew
        self.spline, self.progress = (self.q.copy(), self.q + change, seconds), 0.0

    def tick(self):
        self.now += TICK
        first, last, seconds = self.spline
        # A controller with speed scaling lets no time pass in a protective stop.
        if not (self.hung or (self.halted and self.ending == "scales")):
            self.progress = min(1.0, self.progress + self.slider * TICK / seconds)
        wanted = first + (last - first) * (self.progress**2 * (3 - 2 * self.progress)) ** self.skew
        step = (1 - self.lag) * (wanted - self.q)
        step[1] -= (1 - self.lag) * self.sag
        step[self.dead] = 0
        touched = False
        for _ in range(0 if self.halted or self.inactive or not step.any() else 4):
            if touched := self.blocked(self.q + step / 4):
                break
            self.q = self.q + step / 4
        if self.kind == "franka":
            self.control_franka(touched)
        else:
            self.control_ros(wanted)

    def control_franka(self, touched):
        if self.in_control and (self.halted or self.inactive):
            self.abort("Move command preempted: User Stop pressed!")
        elif self.in_control and touched and self.reflexes:
            self.reflex = True
            self.abort('Move command aborted: motion aborted by reflex! ["cartesian_reflex"]')
        elif self.progress == 1:
            self.in_control = False

    def abort(self, why):
        self.error, self.in_control = f"libfranka: {why}", False
        self.hold()

    def control_ros(self, wanted):
        error = abs(wanted - self.q).max()
        if self.goal and self.feedback:
            told = Record(joint_names=NAMES, desired=Record(positions=wanted))
            self.inbox.append(lambda tell=self.goal.tell: tell(Record(feedback=told)))
        if self.inactive:
            self.end_goal(ABORTED, -1)
            self.hold()
        elif self.ending == "aborts" and error > 0.05 and self.goal:
            self.end_goal(ABORTED, -5 if self.progress == 1 else -4)
            self.hold()
        elif self.progress == 1 and not (self.ending == "waits" and error > 0.005):
            self.end_goal(SUCCEEDED, 0)
        if not self.mute:
            pairs = [p for p in zip(NAMES, self.reading(), strict=True) if p[0] != self.missing]
            stamp = Record(sec=0, nanosec=int(self.now * 1e9) * self.stamps)
            names, positions = zip(*pairs[::-1], strict=True)
            message = Record(header=Record(stamp=stamp), name=names, position=positions)
            self.inbox.append(lambda: self.subscriber(message))

    def end_goal(self, status, code):
        if goal := self.goal:
            self.goal, result = None, Record(error_code=code, error_string="as the test has it")
            self.answer(goal, Record(status=status, result=result))

    def answer(self, future, value):
        self.inbox.append(lambda: setattr(future, "value", value))
        return future

    def take(self, trajectory):
        """False if the controller refuses it."""
        (point,) = trajectory.points
        given = dict(zip(trajectory.joint_names, point.positions, strict=True))
        target = np.array([given.get(name, self.spline[1][n]) for n, name in enumerate(NAMES)])
        change = self.record(target, point.time_from_start)
        if self.inactive or not (self.partial_goals or len(given) == 7):
            return False
        self.end_goal(CANCELED, -1)
        self.follow(change, point.time_from_start)
        return True


def _ros(rig):
    class Duration(float):
        def __new__(cls, seconds):
            return super().__new__(cls, seconds)

        def to_msg(self):
            return float(self)

    class Time(float):
        nanoseconds = property(lambda self: int(self * 1e9))

    class Executor:
        def __init__(self, context):
            self.add_node = self.shutdown = lambda *_: None
            self.spinning = threading.Lock()

        def spin_once(self, timeout_sec):
            assert self.spinning.acquire(blocking=False), "Executor is already spinning"
            try:
                if timeout_sec and not rig.inbox:
                    rig.sleep(timeout_sec)
                if rig.inbox:
                    rig.inbox.popleft()()
            finally:
                self.spinning.release()

    class ActionClient:
        def __init__(self, node, kind, name):
            self.server_is_ready = lambda: getattr(rig, "action_server", True)

        def send_goal_async(self, goal, feedback_callback):
            rig.events.append("goal")
            result, accepted = Future(), rig.take(goal.trajectory)
            rig.goal, result.tell = result if accepted else rig.goal, feedback_callback

            def cancel():
                if rig.killed:
                    raise Killed
                rig.events.append("cancel")
                if rig.goal is result:
                    rig.end_goal(CANCELED, 0)
                    rig.hold()
                return rig.answer(Future(), Record(return_code=0))

            handle = Record(
                accepted=accepted, get_result_async=lambda: result, cancel_goal_async=cancel
            )
            return rig.answer(Future(), handle)

    publisher = Record(
        publish=lambda trajectory: (rig.events.append("publish"), rig.take(trajectory)),
        get_subscription_count=lambda: len(rig.listeners),
        topic_name="/topic",
        wait_for_all_acked=lambda timeout: True,
    )
    node = Record(
        create_subscription=lambda kind, topic, callback, qos: setattr(rig, "subscriber", callback),
        create_publisher=lambda *_: publisher,
        get_subscriptions_info_by_topic=lambda _: [Record(node_name=n) for n in rig.listeners],
        get_clock=lambda: Record(now=lambda: Time(rig.now)),
        destroy_node=lambda: None,
    )
    actions = {"FollowJointTrajectory": Record(Goal=Record)} if rig.kind == "action" else None
    return {
        "rclpy": {
            "Context": lambda: Record(try_shutdown=lambda: None),
            "init": lambda **_: None,
            "create_node": lambda *_, **__: node,
            "executors": Record(SingleThreadedExecutor=Executor),
            "parameter": Record(Parameter=lambda *_, **__: None),
            "qos": Record(qos_profile_sensor_data=None),
            "signals": Record(SignalHandlerOptions=Record(NO=0)),
        },
        "rclpy.action": {"ActionClient": ActionClient},
        "rclpy.duration": {"Duration": Duration},
        "sensor_msgs.msg": {"JointState": Record},
        "trajectory_msgs.msg": {"JointTrajectory": Record, "JointTrajectoryPoint": Record},
        "control_msgs.action": actions,
    }


def _franky(rig):
    class ControlException(Exception):
        pass

    class Limit:
        def __init__(self, top):
            self.top = self.value = top

        def get(self):
            return self.value

        def set(self, value):
            assert not rig.in_control
            assert ((value > 0) & (value <= self.top)).all()
            self.value = value

    class Robot:
        has_errors = property(lambda self: rig.reflex)
        is_in_control = property(lambda self: rig.in_control)

        def __init__(self, host, dynamics, torque, force, realtime_config):
            self.dynamics, self.last = dynamics, None
            assert isinstance(dynamics, float), "franky takes no int"
            self.joint_velocity_limit = Limit(FR3_SPEEDS)
            self.joint_acceleration_limit = Limit(ACCELERATIONS)
            self.joint_jerk_limit = Limit(500 * ACCELERATIONS)

        @property
        def state(self):
            if not rig.mute or self.last is None:
                modes = {"UserStopped": rig.halted, "Guiding": rig.inactive, "Reflex": rig.reflex}
                mode = next((name for name, holds in modes.items() if holds), "Idle")
                q, milliseconds = rig.reading().copy(), round(rig.now * 1000)
                q[[name == rig.missing for name in NAMES]] = np.nan
                time = Record(to_msec=lambda: milliseconds)
                self.last = Record(
                    q=q, q_d=rig.q, ddq_d=rig.ddq_d, time=time, robot_mode=f"RobotMode.{mode}"
                )
                self.last.tau_ext_hat_filtered = getattr(rig, "torques", np.zeros(7))
            return self.last

        def move(self, motion, asynchronous):
            with rig.lock:
                rig.events.append("move")
                speeds = self.dynamics * motion.factor * self.joint_velocity_limit.value
                change = rig.record(np.array(motion.target), speed=speeds)
                # A joint with more acceleration to spare than the others runs ahead of them.
                needs = abs(change) / self.joint_acceleration_limit.value
                skew = (1 + needs / (needs.max() + 1e-30)) / 2
                rig.follow(change, max(TICK, (1.5 * abs(change) / speeds).max()), skew)
                rig.in_control = True
                if rig.reflex:
                    rig.abort('Move command rejected: not possible in the current mode ("Reflex")')

        def join_motion(self, timeout):
            if rig.in_control:
                rig.sleep(timeout)
            error, rig.error = rig.error, None
            if error:
                raise ControlException(error)
            return not rig.in_control

        def stop(self):
            if rig.killed:
                raise Killed
            rig.events.append("stop")
            rig.abort("Move command preempted!")

        def recover_from_errors(self):
            rig.events.append("recover")
            rig.reflex = False
            return True

    def motion(target, relative_dynamics_factor=1.0):
        return Record(target=target, factor=relative_dynamics_factor)

    members = {"Robot": Robot, "JointMotion": motion, "ControlException": ControlException}
    return {"franky": members | {"RealtimeConfig": Record(Enforce=0, Ignore=1)}}
