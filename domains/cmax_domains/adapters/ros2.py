"""An arm under ROS 2: `JointState` in, `JointTrajectory` out."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from cmax_domains._numbers import check_positive
from cmax_domains.adapters.servoed import Pose, ServoedArm, StaleReading

_SHORTEST_SECONDS = 0.1


class Ros2(ServoedArm):
    """Joints are read by name, in any order, from any number of publishers.

    Args:
        trajectories: The topic on which the arm's controller takes a `JointTrajectory`.
        states: The topic of `JointState`.
        joints: All the joints of the controller, if it has more than are planned. They stay still.
        speed: The mean speed of a move, in radians or metres a second.
        stale: A reading that is older than so many seconds, or as long in coming, is a fault.
        still: The arm has settled once no joint moves by more than this in a tenth of a second.
        sim_time: Whether stamps follow `/clock`.
        startup: Seconds to wait for the first reading and for the controller.
    """

    def __init__(
        self,
        trajectories: str = "/joint_trajectory_controller/joint_trajectory",
        states: str = "/joint_states",
        joints: Sequence[str] = (),
        speed: float = 0.3,
        stale: float = 0.5,
        still: float = 1e-3,
        sim_time: bool = False,
        startup: float = 20.0,
    ) -> None:
        import rclpy
        from rclpy import executors, parameter, qos, signals
        from sensor_msgs.msg import JointState
        from trajectory_msgs.msg import JointTrajectory

        super().__init__(stale, still)
        check_positive("speed", speed)
        self._speed, self._topic, self._joints = speed, states, list(joints)
        self._seen: Pose = {}  # since the present read began
        self._last: Pose = {}
        self._aim: Pose = {}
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
        self._publisher = self._node.create_publisher(JointTrajectory, trajectories, 10)
        until = time.monotonic() + startup
        while not (self._messages and self._publisher.get_subscription_count()):
            if time.monotonic() > until:
                self.disconnect()
                absent = f"listens on {trajectories}" if self._messages else f"publishes {states}"
                raise ConnectionError(f"nothing {absent} after {startup:g} s")
            self._executor.spin_once(timeout_sec=0.05)

    def observe(self) -> Pose:
        """Every joint that is being reported."""
        return self._read(self._held)

    def move(self, action: int, target: Mapping[str, float]) -> None:
        """Goes to the target, or back to where it was."""
        now = self._read(self._joints) if self._joints else {}
        self._visit({name: now[name] for name in self._joints} | dict(target))

    def stop(self) -> None:
        """Holds the arm where it was last seen. An arm that was sent nothing is left alone."""
        if self._aim:
            self._publish({name: self._last[name] for name in self._aim}, _SHORTEST_SECONDS)
            self._publisher.wait_for_all_acked(self._duration(0.5))
            self._aim = {}

    def disconnect(self) -> None:
        """Leaves the ROS graph."""
        self._executor.shutdown()
        self._node.destroy_node()
        self._context.try_shutdown()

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
                self._seen[name] = self._last[name] = position
                self._stamps[name] = stamp

    def _read(self, joints: Collection[str]) -> Pose:
        until, waiting = time.monotonic() + self._stale, -1
        while waiting != self._messages and time.monotonic() < until:  # what queued up is old
            waiting = self._messages
            self._executor.spin_once(timeout_sec=0)
        self._seen, self._complaint, until = {}, "", time.monotonic() + self._stale
        # With no joints named, all that the time brings, since publishers may take turns.
        while not (joints and self._seen.keys() >= {*joints}) and time.monotonic() < until:
            self._executor.spin_once(timeout_sec=0.01)
        if not self._seen or self._seen.keys() & {*joints} != {*joints}:
            lacking = ", ".join(sorted({*joints} - self._seen.keys())) or "any joint"
            raise StaleReading(
                f"{self._topic} had no fresh reading of {lacking} for {self._stale:g} s"
                + self._complaint
            )
        return self._seen

    def _go(self, pose: Pose, distance: float) -> bool:
        seconds, self._aim = max(distance / self._speed, _SHORTEST_SECONDS), pose
        self._publish(pose, seconds)
        clock = self._node.get_clock()
        until = clock.now() + self._duration(seconds + _SHORTEST_SECONDS / 2)
        while clock.now() < until:
            self._read(pose)
        return True

    def _publish(self, pose: Pose, seconds: float) -> None:
        from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

        point = JointTrajectoryPoint(
            positions=[float(at) for at in pose.values()],
            velocities=[0.0] * len(pose),
            time_from_start=self._duration(seconds).to_msg(),
        )
        self._publisher.publish(JointTrajectory(joint_names=list(pose), points=[point]))

    @staticmethod
    def _duration(seconds: float) -> Any:
        from rclpy.duration import Duration

        return Duration(seconds=seconds)
