"""An arm under ROS 2: `JointState` in, and trajectories out, as action goals or on a topic."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from cmax_domains._numbers import check_positive
from cmax_domains.adapters.controllers import Action, Topic, duration
from cmax_domains.adapters.gate import Pose
from cmax_domains.adapters.servoed import NotFollowing, ServoedArm, StaleReading

_CONTROLLER = "/joint_trajectory_controller"
_DISCOVERY_SECONDS = 2.0
"""How much later than its topic a controller's action may be discovered."""
_DELIVERY_SECONDS = 0.05
_RESULT_SECONDS = 0.5
"""A goal is cancelled once it is overdue and the arm has stalled for so long."""
_LATE = 0.2
"""An arm with this share of a command left when its time is up is slowed down, or held up."""
_ROUNDING = 1e-6


class Ros2(ServoedArm):
    """Joints are read by name, in any order, from any number of publishers.

    Args:
        trajectories: The topic on which the arm's controller takes a `JointTrajectory`. With
            neither this nor `action`, `/joint_trajectory_controller` is used: its action if that
            is available, and otherwise its topic.
        states: The topic of `JointState`.
        joints: All the joints of the controller, if it has more than are planned. They stay still.
        speed: The mean speed of a move, in radians or metres a second, if the joints allow it.
        stale: A reading that is older than so many seconds, or as long in coming, is a fault.
        still: The arm has settled once no joint moves by more than this in a tenth of a second.
        sim_time: Whether stamps follow `/clock`.
        startup: Seconds to wait for the first reading and for the controller.
        action: The controller's `FollowJointTrajectory` action, which is safer than its topic.
            If `trajectories` is given too, that is used where the action is not available.
        pause: Seconds for which the action's controller may pause an overdue move. A longer pause
            is a fault. A protective stop can look the same, so a quick release resumes the move.
    """

    _advice = (
        "Look for a protective stop or a speed slider near 0, check that the controller is active, "
        "and give `joints` if the controller has more joints than are planned"
    )

    def __init__(
        self,
        trajectories: str | None = None,
        states: str = "/joint_states",
        joints: Sequence[str] = (),
        speed: float = 0.3,
        stale: float = 0.5,
        still: float = 1e-3,
        sim_time: bool = False,
        startup: float = 20.0,
        action: str | None = None,
        pause: float = 5.0,
    ) -> None:
        import rclpy
        from rclpy import executors, parameter, qos, signals
        from sensor_msgs.msg import JointState

        check_positive("speed", speed)
        check_positive("pause", pause)
        super().__init__(stale, still, speed)
        self.excused_seconds, self._excused_at = 0.0, 0.0
        self._pause, self._overrun = pause, 0.0  # for how long the last command ran late
        if trajectories is None and action is None:
            trajectories = f"{_CONTROLLER}/joint_trajectory"
            action = f"{_CONTROLLER}/follow_joint_trajectory"
        self._topic, self._joints = states, list(joints)
        self._seen: Pose = {}  # since the present read began
        self._lately: Pose = {}  # since the last `observe`
        self._stamps: dict[str, int] = {}
        self._messages, self._complaint = 0, ""
        self._context = rclpy.Context()
        # The driver handles signals, so that it can stop the arm first.
        rclpy.init(
            args=[], context=self._context, signal_handler_options=signals.SignalHandlerOptions.NO
        )
        clock = parameter.Parameter("use_sim_time", value=sim_time)
        self._node = rclpy.create_node(
            "cmax_drive", context=self._context, parameter_overrides=[clock]
        )
        self._executor = executors.SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self._node)
        self._node.create_subscription(
            JointState, states, self._receive, qos.qos_profile_sensor_data
        )
        try:
            self._controller = self._connect(action, trajectories, startup)
        except BaseException:
            self.disconnect()
            raise

    def observe(self) -> Pose:
        """Every joint that is being reported."""
        pose = self._observe(self._held)
        lately, self._lately = self._lately, {}
        return lately | pose  # a second arm's publisher may be slower than this one's

    def move(self, action: int, target: Mapping[str, float]) -> None:
        """Goes to the target, or back to where it was."""
        self._visit(target, self._joints)

    def disconnect(self) -> None:
        """Leaves the ROS graph."""
        self._executor.shutdown()
        self._node.destroy_node()
        self._context.try_shutdown()

    def _connect(self, action: str | None, topic: str | None, seconds: float) -> Action | Topic:
        """The first controller to answer, but the action for choice."""
        choices: list[Action | Topic] = []
        try:
            choices += [Action(self._node, action, self._spin)] if action else []
        except ImportError:
            if not topic:
                raise
        choices += [Topic(self._node, topic)] if topic else []
        until, seen = time.monotonic() + seconds, math.inf
        while True:
            ready = [each for each in choices if self._messages and each.is_ready()]
            # An action may yet appear, and a listener is known before its node's name is.
            seen = min(seen, time.monotonic()) if ready else math.inf
            waited = time.monotonic() > min(until, seen + _DISCOVERY_SECONDS)
            if ready and (isinstance(ready[0], Action) or waited):
                return ready[0]
            if waited:
                names = " or ".join(filter(None, (topic, action)))
                absent = f"listens on {names}" if self._messages else f"publishes {self._topic}"
                raise ConnectionError(
                    f"nothing {absent} after {seconds:g} s: look at `ros2 control list_controllers`"
                )
            self._spin(0.05)

    def _spin(self, seconds: float) -> None:
        with self._interlock.exclusive():  # an executor is for one thread at a time
            self._executor.spin_once(timeout_sec=seconds)

    def _receive(self, message: Any) -> None:
        self._messages += 1
        stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
        age = (self._node.get_clock().now().nanoseconds - stamp) / 1e9
        if len(message.position) != len(message.name):
            return
        for name, position in zip(message.name, message.position, strict=True):
            if stamp and (age > self._stale or stamp == self._stamps.get(name)):
                self._complaint = (
                    f": its stamps are {age:.1f} s old, or the clocks differ (see sim_time)"
                )
            elif not math.isfinite(position):
                self._complaint = f": {name} is {position}"
            else:
                self._seen[name] = self._lately[name] = position
                self._stamps[name] = stamp

    def _read(self, joints: Collection[str]) -> Pose:
        until, waiting = time.monotonic() + self._stale, -1
        while waiting != self._messages and time.monotonic() < until:  # what queued up is old
            waiting = self._messages
            self._spin(0)
        self._seen, self._complaint, until = {}, "", time.monotonic() + self._stale
        # With no joints named, all that the time brings, since publishers may take turns.
        while not (joints and self._seen.keys() >= {*joints}) and time.monotonic() < until:
            self._spin(0.01)
        if not self._seen or self._seen.keys() & {*joints} != {*joints}:
            lacking = ", ".join(sorted({*joints} - self._seen.keys())) or "any joint"
            raise StaleReading(
                f"{self._topic} had no fresh reading of {lacking} for {self._stale:g} s"
                + self._complaint
            )
        return dict(self._seen)

    def _go(self, pose: Pose, seconds: float) -> None:
        self._controller.send(pose, seconds)

    def _wait(self, seconds: float) -> bool:
        clock, controller = self._node.get_clock(), self._controller
        until = clock.now() + duration(seconds + _DELIVERY_SECONDS)
        span = self._distance(self._last, self._commanded)
        while clock.now() < until and not controller.has_ended():
            self._sense()
        self._excused_at = time.monotonic()
        late = self._distance(self._last, self._commanded) > _LATE * span
        self._overrun = self._wait_for_slow_arm(seconds) if late else 0.0
        if isinstance(controller, Action):
            self._wait_for_slow_controller(controller)
            # A controller may wait for ever for an arm that is held up.
            self._gains_until(lambda _: controller.has_ended(), _RESULT_SECONDS)
            with self._interlock.exclusive():
                controller.finish()
        return True

    def _wait_for_slow_arm(self, seconds: float) -> float:
        """Without feedback, only the readings show a slow arm. Returns for how long it went on."""

        def done(pose: Pose) -> bool:
            self._excuse()
            told = self._controller.has_ended() or self._left_to_command() > 0
            return told or self._distance(pose, self._commanded) <= self._still

        # An arm that was slow in its last command may take as long to get going in this one.
        began, patience = time.monotonic(), max(min(_RESULT_SECONDS, 3 * seconds), self._overrun)
        stalled = not self._gains_until(done, patience, headway=self._still)
        return time.monotonic() - began - stalled * patience

    def _wait_for_slow_controller(self, action: Action) -> None:
        """Speed scaling slows the controller's clock, or stops it. An obstacle does neither."""
        least, since = math.inf, time.monotonic()
        while not action.has_ended() and (left := self._left_to_command()) > _ROUNDING:
            if left < least:
                least, since = left, time.monotonic()
            elif time.monotonic() - since > self._pause:
                if left <= self._still:
                    return
                raise NotFollowing(
                    f"the controller has paused the move for {self._pause:g} s. Look for a "
                    "protective stop, a paused program or a speed slider at 0, or raise `pause`"
                )
            self._sense()
            self._excuse()

    def _excuse(self) -> None:
        """Keeps the wait for a slow arm, which has bounds of its own, out of the run's timeout."""
        before, self._excused_at = self._excused_at, time.monotonic()
        self.excused_seconds += self._excused_at - before

    def _left_to_command(self) -> float:
        """From the controller's set point to the end of its trajectory, or 0 if it does not say."""
        desired = self._controller.desired if isinstance(self._controller, Action) else {}
        return self._distance(desired, self._commanded) if desired else 0.0

    def _cancel(self) -> bool:
        return self._controller.cancel()
