"""A ROS 2 node that steps an MJCF arm in MuJoCo: `JointTrajectory` in, `JointState` out.

Its joints are published in another order each time. On standard input, a joint's name locks that
joint, `mute` ends the readings, and `freeze` repeats the last. The end of the input ends the node.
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
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

_PERIOD = 0.01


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
        for name, servo in self._servos.items():
            self.data.ctrl[servo] = self.data.joint(name).qpos[0]
        self._ramp = self.data.ctrl.copy(), self.data.ctrl.copy(), 0.0, 1.0

    def follow(self, trajectory: Any) -> None:
        """Ramps to the last point, from where the arm is."""
        point, first, last = trajectory.points[-1], self.data.ctrl.copy(), self.data.ctrl.copy()
        for name, position in zip(trajectory.joint_names, point.positions, strict=True):
            first[self._servos[name]] = self.data.joint(name).qpos[0]
            last[self._servos[name]] = position
        seconds = point.time_from_start.sec + point.time_from_start.nanosec / 1e9
        self._ramp = first, last, self.data.time, seconds

    def advance(self, until: float) -> None:
        """Steps up to a time."""
        first, last, began, seconds = self._ramp
        while self.data.time < until:
            self.data.ctrl = first + (last - first) * min(1, (self.data.time - began) / seconds)
            mujoco.mj_step(self.model, self.data)


def main() -> None:
    """Runs the node."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("world", help="an MJCF file, with the obstacles")
    parser.add_argument("--start", type=float, nargs="*", default=[], help="the first of qpos")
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
    node.create_subscription(
        JointTrajectory, "/joint_trajectory_controller/joint_trajectory", arm.follow, 10
    )
    publisher = node.create_publisher(JointState, "/joint_states", 10)
    mode = ""
    began = time.monotonic()
    print("ready", flush=True)
    while mode != "end":
        rclpy.spin_once(node, timeout_sec=_PERIOD)
        arm.advance(time.monotonic() - began)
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
        elif order:
            joint = arm.model.joint(order)
            joint.armature[:], joint.damping[:] = 1e6, 1e8
    node.destroy_node()
    rclpy.shutdown()


if __name__ == "__main__":
    main()
