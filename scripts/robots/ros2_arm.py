"""A ROS 2 node that steps an MJCF arm in MuJoCo: `JointTrajectory` in, `JointState` out.

Its joints are published in another order each time. On standard input, a joint's name locks that
joint, `mute` ends the readings, and `freeze` repeats the last. `halt` is a protective stop,
`release` ends it, and `where` prints the joints' positions. A number is a speed slider, which
scales the trajectory's clock. The end of the input ends the node.
"""

import argparse
import itertools
import queue
import sys
import threading
import time
from typing import Any

import mujoco
import numpy as np
import rclpy
from rclpy.action import ActionServer, CancelResponse
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

_PERIOD = 0.01
_CONTROLLER = "/joint_trajectory_controller"


class Arm:
    """Each planned joint needs a position actuator."""

    def __init__(self, file: str, start: list[float]) -> None:
        spec = mujoco.MjSpec.from_file(file)
        for body in spec.bodies:
            body.gravcomp = 1
        self.model = model = spec.compile()
        self.data = mujoco.MjData(model)
        on_joints = np.flatnonzero(model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT))
        self._servos = {model.joint(model.actuator_trnid[n, 0]).name: n for n in on_joints}
        self.data.qpos[: len(start)] = start
        self.halted, self.slider, self._clock = False, 1.0, 0.0
        self.hold()

    def hold(self) -> None:
        """Stays where the arm is."""
        for name, servo in self._servos.items():
            self.data.ctrl[servo] = self.data.joint(name).qpos[0]
        self._ramp = self.data.ctrl.copy(), self.data.ctrl.copy(), 0.0, 1.0

    def is_over(self) -> bool:
        """Whether the trajectory's time has passed."""
        return bool(self._clock >= sum(self._ramp[2:]))

    def desired(self) -> dict[str, float]:
        """The joints' set points."""
        return {name: float(self.data.ctrl[servo]) for name, servo in self._servos.items()}

    def follow(self, trajectory: Any) -> None:
        """Ramps to the last point, from where the arm is."""
        point, first, last = trajectory.points[-1], self.data.ctrl.copy(), self.data.ctrl.copy()
        for name, position in zip(trajectory.joint_names, point.positions, strict=True):
            first[self._servos[name]] = self.data.joint(name).qpos[0]
            last[self._servos[name]] = position
        seconds = point.time_from_start.sec + point.time_from_start.nanosec / 1e9
        self._ramp = first, last, self._clock, seconds

    def advance(self, until: float) -> None:
        """Steps up to a time."""
        first, last, began, seconds = self._ramp
        if self.halted:
            self._clock += self.slider * (until - self.data.time)
            self.data.time, self.data.qvel = until, 0
        while self.data.time < until:
            self._clock += self.slider * self.model.opt.timestep
            self.data.ctrl = first + (last - first) * min(1, (self._clock - began) / seconds)
            mujoco.mj_step(self.model, self.data)


class Goals:
    """`FollowJointTrajectory` without tolerances: a goal succeeds when its time is up."""

    def __init__(self, node: Any, arm: Arm) -> None:
        from control_msgs.action import FollowJointTrajectory

        self._arm, self._result = arm, FollowJointTrajectory.Result
        self._feedback = FollowJointTrajectory.Feedback
        self._running: list[tuple[Any, Any]] = []
        self._server = ActionServer(
            node,
            FollowJointTrajectory,
            f"{_CONTROLLER}/follow_joint_trajectory",
            self._execute,
            cancel_callback=lambda _: CancelResponse.ACCEPT,
        )

    def update(self) -> None:
        """Ends the oldest goal if it is over, and otherwise gives its feedback."""
        if not self._running:
            return
        goal, ending = self._running[0]
        if len(self._running) > 1:
            ending.set_result(goal.abort)
        elif goal.is_cancel_requested:
            self._arm.hold()
            ending.set_result(goal.canceled)
        elif self._arm.is_over():
            ending.set_result(goal.succeed)
        else:
            desired = self._arm.desired()
            point = JointTrajectoryPoint(positions=[*desired.values()])
            goal.publish_feedback(self._feedback(joint_names=[*desired], desired=point))
        if ending.done():
            del self._running[0]

    async def _execute(self, goal: Any) -> Any:
        self._arm.follow(goal.request.trajectory)
        self._running.append((goal, ending := rclpy.Future()))
        (await ending)()
        return self._result()


def main() -> None:
    """Runs the node."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("world", help="an MJCF file, with the obstacles")
    parser.add_argument("--start", type=float, nargs="*", default=[], help="the first of qpos")
    parser.add_argument("--action", action="store_true", help="serve the action and not the topic")
    flags = parser.parse_args()
    arm = Arm(flags.world, flags.start)
    random = np.random.default_rng(0)
    orders = queue.SimpleQueue[str]()

    def listen() -> None:
        for line in itertools.chain(sys.stdin, ["end"]):
            orders.put(line)

    threading.Thread(target=listen, daemon=True).start()
    rclpy.init(args=[])
    node = rclpy.create_node("mujoco_arm")
    goals = Goals(node, arm) if flags.action else None
    if not goals:
        node.create_subscription(JointTrajectory, f"{_CONTROLLER}/joint_trajectory", arm.follow, 10)
    publisher = node.create_publisher(JointState, "/joint_states", 10)
    mode = ""
    began = time.monotonic()
    print("ready", flush=True)
    while mode != "end":
        rclpy.spin_once(node, timeout_sec=_PERIOD)
        arm.advance(time.monotonic() - began)
        if goals:
            goals.update()
        if not mode:
            joints = [arm.data.joint(number) for number in random.permutation(arm.model.njnt)]
            state = JointState(
                name=[j.name for j in joints], position=[float(j.qpos[0]) for j in joints]
            )
            state.header.stamp = node.get_clock().now().to_msg()
        if mode != "mute":
            publisher.publish(state)
        order = "" if orders.empty() else orders.get().strip()
        if order in ("mute", "freeze", "end"):
            mode = order
        elif order in ("halt", "release"):
            arm.halted = order == "halt"
        elif order == "where":
            print(arm.data.qpos.tolist(), flush=True)
        elif order[:1].isdigit():
            arm.slider = float(order)
        elif order:
            joint = arm.model.joint(order)
            joint.armature[:], joint.damping[:] = 1e6, 1e8
    node.destroy_node()
    rclpy.shutdown()


if __name__ == "__main__":
    main()
