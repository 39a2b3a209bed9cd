"""The two ways to give a trajectory to a ROS 2 controller."""

import time
from collections.abc import Callable
from typing import Any

from cmax_domains.adapters.gate import Pose
from cmax_domains.adapters.servoed import NotFollowing

_ANSWER_SECONDS, _ACKNOWLEDGE_SECONDS = 2.0, 0.5
# The numbers of action_msgs/GoalStatus, and those of FollowJointTrajectory's result.
_SUCCEEDED, _CANCELED, _ABORTED = 4, 5, 6
_ERRORS = {-1: "INVALID_GOAL", -2: "INVALID_JOINTS", -3: "OLD_HEADER_TIMESTAMP"}
_TOLERANCE_VIOLATED = -4, -5
"""The arm fell behind. An obstacle does that, but so does a protective stop."""
_ONLOOKERS = "_ros2cli", "rosbag2"
"""How the names of the nodes of `ros2 topic echo` and `ros2 bag record` begin."""


class Topic:
    """Nothing comes back, and a trajectory can be ended only by another."""

    def __init__(self, node: Any, name: str) -> None:
        from trajectory_msgs.msg import JointTrajectory

        self._publisher, self._name = node.create_publisher(JointTrajectory, name, 10), name
        self._node, self._unacknowledged = node, False

    def is_ready(self) -> bool:
        """Whether anything listens that may be a controller."""
        listeners = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name)
        onlookers = sum(each.node_name.startswith(_ONLOOKERS) for each in listeners)
        return bool(self._publisher.get_subscription_count()) and len(listeners) > onlookers

    def send(self, pose: Pose, seconds: float) -> None:
        """Replaces the controller's trajectory."""
        if not self.is_ready():
            raise NotFollowing(f"no controller listens on {self._name} any more")
        self._unacknowledged = True
        self._publisher.publish(_trajectory(pose, seconds))

    def has_ended(self) -> bool:
        """A topic never tells."""
        return False

    def cancel(self) -> bool:
        """False, since it cannot. It only sees that what was sent is delivered."""
        if self._unacknowledged:
            self._publisher.wait_for_all_acked(duration(_ACKNOWLEDGE_SECONDS))
            self._unacknowledged = False
        return False


class Action:
    """`FollowJointTrajectory`, with one goal at a time. `spin` lets answers in."""

    def __init__(self, node: Any, name: str, spin: Callable[[float], None]) -> None:
        from control_msgs.action import FollowJointTrajectory
        from rclpy.action import ActionClient

        self._client, self._name = ActionClient(node, FollowJointTrajectory, name), name
        self._make_goal, self._spin = FollowJointTrajectory.Goal, spin
        # The futures of the goal that is under way, of its result, and of our request to cancel it.
        self._goal: Any = None
        self._result: Any = None
        self._cancelled: Any = None
        self._keeps_target = False
        self.desired: Pose = {}
        """How far the controller has got with the goal, if its feedback says."""

    def is_ready(self) -> bool:
        """Whether the server is there."""
        return bool(self._client.server_is_ready())

    def send(self, pose: Pose, seconds: float) -> None:
        """Sends a goal, without waiting for an answer."""
        if not self.is_ready():
            raise NotFollowing(f"the action server {self._name} has gone")
        goal = self._make_goal()
        goal.trajectory = _trajectory(pose, seconds)
        self._result, self._cancelled, self._keeps_target = None, None, True
        desired: Pose = {}  # one for each goal, since feedback may come late
        self.desired = desired

        def note(message: Any) -> None:
            # Only some versions of the controller give their time, but all give positions.
            names, positions = message.feedback.joint_names, message.feedback.desired.positions
            desired.update(pair for pair in zip(names, positions, strict=False) if pair[0] in pose)

        self._goal = self._client.send_goal_async(goal, feedback_callback=note)

    def has_ended(self) -> bool:
        """Whether the goal was rejected, or has its result."""
        if self._goal is None or not self._goal.done():
            return self._goal is None
        if not (handle := self._goal.result()).accepted:
            return True
        if self._result is None:
            self._result = handle.get_result_async()
        return bool(self._result.done())

    def finish(self) -> None:
        """Cancels the goal if need be, and raises if it ended as no obstacle could explain."""
        self._end()
        goal, self._goal = self._goal, None
        if not goal.result().accepted:
            raise NotFollowing(
                f"{self._name} rejected the goal. Check that the controller is active, and give "
                "`joints` if it has more joints than are planned"
            )
        status, result = self._result.result().status, self._result.result().result
        if status == _CANCELED and self._cancelled is None:
            raise NotFollowing(f"something else cancelled the goal on {self._name}")
        if status == _CANCELED or result.error_code in _TOLERANCE_VIOLATED:
            return
        if status != _SUCCEEDED or result.error_code:
            error = _ERRORS.get(result.error_code, f"error code {result.error_code}")
            raise NotFollowing(f"{self._name} aborted the goal with {error}: {result.error_string}")

    def cancel(self) -> bool:
        """Ends any goal. False if the last one succeeded, as the controller keeps its target."""
        if self._goal is not None:
            self._end()
            self._goal = None
        return not self._keeps_target

    def _end(self) -> None:
        until = time.monotonic() + _ANSWER_SECONDS
        while not self.has_ended():
            if self._goal.done() and self._cancelled is None:
                self._cancelled = self._goal.result().cancel_goal_async()
            if time.monotonic() > until:
                raise NotFollowing(
                    f"{self._name} did not end its goal within {_ANSWER_SECONDS:g} s of being "
                    "asked to, so the arm may still finish that move"
                )
            self._spin(0.01)
        accepted = self._goal.result().accepted
        self._keeps_target = accepted and self._result.result().status not in (_CANCELED, _ABORTED)


def duration(seconds: float) -> Any:
    """As `rclpy` has it."""
    from rclpy.duration import Duration

    return Duration(seconds=seconds)


def _trajectory(pose: Pose, seconds: float) -> Any:
    from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

    point = JointTrajectoryPoint(
        positions=[float(at) for at in pose.values()],
        velocities=[0.0] * len(pose),
        time_from_start=duration(seconds).to_msg(),
    )
    return JointTrajectory(joint_names=list(pose), points=[point])
