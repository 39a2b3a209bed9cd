"""The bundled arm in native MuJoCo, with noisy encoders and a joint that dies in mid-run."""

import argparse

import mujoco
import numpy as np
from serve import serve

from cmax_domains.arm.chain import BINS, SUBSTEPS, Arm


class NoisyArm:
    """Reports each joint's position in bins, as the `arm` domain expects."""

    def __init__(self, seed: int = 0, noise: float = 0.005, dies_after: int = 3) -> None:
        self._arm, self._random = Arm.pr2(), np.random.default_rng(seed)
        self._noise, self._moves_to_live = noise, dies_after
        self._dying = self._arm.joint_number("shoulder_lift")
        self._scene = self._arm.scene()
        self._data = mujoco.MjData(self._scene)
        start, target = self._random.integers(0, BINS, (2, self._scene.nq))
        target[self._dying] = start[self._dying]
        self._data.qpos[:] = self._angles(target)
        mujoco.mj_kinematics(self._scene, self._data)
        self.goal = self._data.xpos[-1].copy()
        self._data.qpos[:] = self._data.ctrl[:] = self._angles(start)

    def observe(self) -> np.ndarray:
        """The encoders' reading."""
        angles = self._random.normal(self._data.qpos, self._noise)
        return (angles - self._arm.first_centres) / self._arm.bin_widths

    def move(self, action: int) -> None:
        """Servos one joint to the next bin."""
        if self._moves_to_live == 0:
            self._scene = self._arm.scene(locked=self._dying)
        self._moves_to_live -= 1
        bins = np.round(self.observe())
        bins[action // 2] += 1 if action % 2 else -1
        self._data.ctrl[:] = self._angles(np.clip(bins, 0, BINS - 1))
        mujoco.mj_step(self._scene, self._data, SUBSTEPS)

    def stop(self) -> None:
        """Holds the present pose."""
        self._data.ctrl[:] = self._data.qpos

    def _angles(self, bins: np.ndarray) -> np.ndarray:
        return self._arm.first_centres + bins * self._arm.bin_widths


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--noise", type=float, default=0.005, help="in radians, one sigma")
    parser.add_argument("--dies-after", type=int, default=3, help="moves before the lift locks")
    flags = parser.parse_args()
    serve(lambda: NoisyArm(**vars(flags)))
