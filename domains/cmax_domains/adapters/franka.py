"""A Franka arm, through `franky` and libfranka."""

import contextlib
import time
from collections.abc import Collection, Mapping, Sequence

from cmax_domains.adapters.servoed import Pose, ServoedArm, StaleReading

_CONTACTS = "joint_reflex", "cartesian_reflex"


class Franka(ServoedArm):
    """Seven joints, from the base outwards.

    Args:
        host: The address of the robot's control unit.
        prefix: Reports the joints by name, as `prefix` and 1 to 7, so that some may be held.
        dynamics: The share of the robot's top speed, acceleration and jerk.
        torque: The external torque in Nm at which its reflex stops a move.
        force: And the force in N.
        realtime: Whether to insist on a real-time kernel, as libfranka does.
        stale: Seconds without a new state after which the run is a fault.
        still: The arm has settled once no joint moves by more than this in a tenth of a second.
    """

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
        self._by_name = prefix is not None
        kernel = franky.RealtimeConfig.Enforce if realtime else franky.RealtimeConfig.Ignore
        self._robot = franky.Robot(host, dynamics, torque, force, realtime_config=kernel)
        if self._robot.has_errors:
            raise ConnectionError("the Franka is in an error state: clear it in Desk first")

    def observe(self) -> Pose | list[float]:
        """The joints' positions in radians."""
        pose = self._read(self._names)
        return pose if self._by_name else list(pose.values())

    def move(self, action: int, target: Mapping[str, float] | Sequence[float]) -> None:
        """Goes to the target, or back to where it was."""
        self._visit(
            target if isinstance(target, Mapping) else dict(zip(self._names, target, strict=True))
        )

    def stop(self) -> None:
        """Ends any motion."""
        import franky

        if self._robot.is_in_control:
            self._robot.stop()
        with contextlib.suppress(franky.ControlException):  # that of the motion just stopped
            self._robot.join_motion(1.0)

    def _read(self, joints: Collection[str]) -> Pose:
        first, until = self._robot.state.time.to_msec(), time.monotonic() + self._stale
        while (state := self._robot.state).time.to_msec() == first:
            if time.monotonic() > until:
                raise StaleReading(f"the Franka sent no new state for {self._stale:g} s")
            time.sleep(0.001)
        return dict(zip(self._names, map(float, state.q.ravel()), strict=True))

    def _go(self, pose: Pose, distance: float) -> bool:
        import franky

        whole = self._read(self._names) | pose
        try:
            # In the background, so that a signal or a timeout can stop it.
            self._robot.move(franky.JointMotion(list(whole.values())), asynchronous=True)
            while not self._robot.join_motion(0.02):
                pass
        except franky.ControlException as error:
            # Only a contact is recovered from. Any other error is for a person to look at.
            if (
                not any(name in str(error) for name in _CONTACTS)
                or not self._robot.recover_from_errors()
            ):
                raise
            return False
        return True
