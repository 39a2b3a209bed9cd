"""A Franka arm, through `franky` and libfranka."""

import contextlib
import math
import re
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from cmax_domains.adapters.gate import Pose, WildReading
from cmax_domains.adapters.servoed import NotFollowing, ServoedArm, StaleReading

_CONTACTS = {"joint_reflex", "cartesian_reflex"}
_NOT_READY = {"UserStopped", "Guiding", "Reflex", "AutomaticErrorRecovery", "Other"}
"""The modes in which libfranka does not follow commands."""
_STAYS, _SHORT = 5e-4, 5e-3
"""In radians. A joint needs some acceleration to make up for a lost packet. So one that stays
keeps its whole limit, and one with a shorter way gets the limit for a short one."""
_OVERSHOOT = 1e-3
"""In radians. A joint that is not quite at rest keeps the acceleration to stop within this."""
_HARDEST = 0.15
"""The largest share of the top acceleration. Under more, the servos give way and leave the line."""
_HUNG_SECONDS, _STOP_SECONDS = 3.0, 2.0
_FELT_TORQUE = 1.0
"""In Nm: a smaller external torque may be an error of the robot's own model."""

Contact = dict[str, Any]


class Franka(ServoedArm):
    """Seven joints, from the base outwards.

    Args:
        host: The address of the robot's control unit.
        prefix: Reports the joints by name, as `prefix` and 1 to 7, so that some may be held.
        dynamics: The share of the robot's top speed, jerk and (up to 0.15) acceleration.
        torque: The external torque in Nm at which its reflex stops a move.
        force: And the force in N.
        realtime: Whether to insist on a real-time kernel, as libfranka does.
        stale: Seconds without a new state after which the run is a fault.
        still: The arm has settled once no joint moves by more than this in a tenth of a second.
    """

    _advice = "Look at the stop button, and at Desk"

    def __init__(
        self,
        host: str,
        prefix: str | None = None,
        dynamics: float = 0.1,
        torque: float = 20.0,
        force: float = 30.0,
        realtime: bool = True,
        stale: float = 0.25,
        still: float = 1e-3,
    ) -> None:
        import franky

        super().__init__(stale, still)
        if not 0 < dynamics <= 1:
            raise ValueError(f"dynamics must be above 0 and at most 1, got {dynamics}")
        self._names = [f"{prefix or 'joint'}{n}" for n in range(1, 8)]
        self._by_name, self._dynamics = prefix is not None, dynamics
        self._felt: Contact | None = None
        kernel = franky.RealtimeConfig.Enforce if realtime else franky.RealtimeConfig.Ignore
        self._robot = franky.Robot(host, float(dynamics), torque, force, realtime_config=kernel)
        if self._robot.has_errors:
            raise ConnectionError("the Franka is in an error state: clear it in Desk first")
        self._top_speeds = np.array(self._robot.joint_velocity_limit.get()).ravel()
        self._top_accelerations = np.array(self._robot.joint_acceleration_limit.get()).ravel()
        self._top_jerks = np.array(self._robot.joint_jerk_limit.get()).ravel()

    def start_run(self, limits: Mapping[str, Mapping[str, Any]]) -> None:
        """Takes the joints' limits: by name with a `prefix`, and otherwise in order."""
        in_order = dict(zip(self._names, limits.values(), strict=False))
        super().start_run(limits if self._by_name else in_order)

    def observe(self) -> Pose | list[float]:
        """The joints' positions in radians."""
        pose = self._observe(self._names)
        return pose if self._by_name else list(pose.values())

    def move(self, action: int, target: Mapping[str, float] | Sequence[float]) -> Contact | None:
        """Goes to the target, or back to where it was. After a reflex, returns what it felt."""
        if not isinstance(target, Mapping):
            target = dict(zip(self._names, target, strict=True))
        if unknown := target.keys() - {*self._names}:
            raise ValueError(f"the Franka has no joint {min(unknown)}: check `prefix`")
        self._check_mode()
        self._felt = None
        self._visit(target, self._names)
        return self._felt

    def _read(self, joints: Collection[str]) -> Pose:
        first, until = self._robot.state.time.to_msec(), time.monotonic() + self._stale
        while (state := self._robot.state).time.to_msec() == first:
            if time.monotonic() > until:
                raise StaleReading(f"the Franka sent no new state for {self._stale:g} s")
            time.sleep(0.001)
        positions = [float(at) for at in state.q.ravel()]
        if len(positions) != len(self._names) or not all(map(math.isfinite, positions)):
            raise WildReading(f"the Franka reports its joints at {positions}")
        return dict(zip(self._names, positions, strict=True))

    def _go(self, pose: Pose, seconds: float) -> None:
        import franky

        # franky times a motion itself, within a share of each joint's top speed.
        target = [pose[name] for name in self._names]
        speeds = np.array([self._gate[name].speed for name in self._names])
        share = float(min(1, *(speeds / (self._dynamics * self._top_speeds))))
        limits = self._accelerations(target, share * self._dynamics)
        # They shape only franky's trajectory. The robot brakes by its own after a stop or a reflex.
        self._robot.joint_acceleration_limit.set(limits)
        motion = franky.JointMotion(target, relative_dynamics_factor=share)
        self._robot.move(motion, asynchronous=True)  # so that a signal or a timeout can stop it

    def _accelerations(self, target: list[float], factor: float) -> np.ndarray:
        """Limits in proportion to the joints' distances, which keep them on the straight line.

        franky only makes the joints end together: each speeds up as hard as it may, then cruises.
        With these it also gives them speeds in proportion. It multiplies all limits by `factor`.
        """
        state, tops = self._robot.state, self._top_accelerations
        distances = np.abs(target - np.ravel(state.q_d))  # franky starts from its last command
        lengths = np.maximum(distances, _SHORT)
        limits = lengths * (tops / lengths).min() * min(1, _HARDEST / factor)
        drift = np.ravel(state.ddq_d) ** 2 / (2 * factor * self._top_jerks)  # in rad/s
        needed = drift**2 / (2 * factor * _OVERSHOOT)
        return np.where(distances < _STAYS, tops, np.minimum(tops, np.maximum(limits, needed)))

    def _wait(self, seconds: float) -> bool:
        import franky

        try:
            if not self._gains_until(lambda _: self._robot.join_motion(0.02), _HUNG_SECONDS):
                raise NotFollowing(f"the Franka's motion hangs. {self._advice}")
        except franky.ControlException as error:
            self._interlock.check()
            # Only a contact is recovered from. Any other error is for a person to look at.
            listed = re.findall(r'"(\w+)"', "".join(re.findall(r"\[.*?\]", str(error))))
            if not any(name in str(error) for name in _CONTACTS) or {*listed} - _CONTACTS:
                raise
            self._check_mode(allowed="Reflex")
            self._felt = self._felt or self._contact()
            with self._interlock.exclusive():
                if not self._robot.recover_from_errors():
                    raise
            return False
        self._check_mode()
        return True

    def _contact(self) -> Contact | None:
        """A touch loads only the joints before it, so the last loaded one tells the link."""
        state = self._robot.state
        positions = [float(at) for at in state.q.ravel()]
        if not all(map(math.isfinite, positions)):
            return None
        pose = dict(zip(self._names, positions, strict=True))
        felt: Contact = {"state": pose if self._by_name else positions}
        torques = np.abs(np.ravel(getattr(state, "tau_ext_hat_filtered", ())))
        loaded = np.flatnonzero(torques > _FELT_TORQUE)
        if len(loaded) and "joint" in (name := self._names[loaded[-1]]) and self._by_name:
            felt["link"] = name.replace("joint", "link")
        return felt

    def _cancel(self) -> bool:
        import franky

        # A motion that has only just been started can miss the first stop.
        until, refusal = time.monotonic() + _STOP_SECONDS, None
        while True:
            try:
                if self._robot.is_in_control:
                    self._robot.stop()
            except Exception as error:
                refusal = error
            with contextlib.suppress(franky.ControlException):  # that of the motion just stopped
                self._robot.join_motion(0.1)
            if not self._robot.is_in_control:
                return True
            if time.monotonic() > until:
                raise NotFollowing("the Franka did not stop: use its stop button") from refusal

    def _check_mode(self, allowed: str = "") -> None:
        mode = str(getattr(self._robot.state, "robot_mode", "")).rpartition(".")[2]
        if mode in _NOT_READY - {allowed}:
            raise NotFollowing(f"the Franka is in the mode {mode}. {self._advice}")
