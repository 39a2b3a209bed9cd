"""examples/arm.urdf in native MuJoCo, beside a post that its file does not have.

It shows all that a robot for `cmax drive reach` has to do.
"""

from pathlib import Path

import mujoco
import numpy as np
from serve import serve

URDF = Path(__file__).parents[2] / "examples" / "arm.urdf"


class BoxedArm:
    """Reports its joints by name, and goes to a target unless it meets the post on the way."""

    wants_targets = True

    def __init__(self) -> None:
        spec = mujoco.MjSpec.from_file(str(URDF))
        post = spec.worldbody.add_geom(
            type=mujoco.mjtGeom.mjGEOM_BOX, pos=[0.5, 0, 0.25], size=[0.06, 0.06, 0.25]
        )
        self._model = spec.compile()
        self._data, self._post = mujoco.MjData(self._model), post.id
        self._names = [self._model.joint(number).name for number in range(self._model.njnt)]
        self._data.qpos = [-0.9, 0.6, 1.2, 0, 0.4]

    def observe(self) -> dict[str, float]:
        """In radians."""
        return dict(zip(self._names, self._data.qpos.tolist(), strict=True))

    def move(self, action: int, target: dict[str, float]) -> None:
        """A contact is no error: back off, and the next reading tells the agent."""
        before = self._data.qpos.copy()
        for pose in np.linspace(before, [target[name] for name in self._names], 10):
            self._data.qpos = pose
            mujoco.mj_fwdPosition(self._model, self._data)
            if self._post in self._data.contact.geom:
                self._data.qpos = before
                return

    def stop(self) -> None:
        """It is still between moves."""


if __name__ == "__main__":
    serve(BoxedArm)
