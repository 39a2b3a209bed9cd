"""Gymnasium-Robotics' FetchPush-v4 as a robot for the `pushing` domain. Run `make fetch` first."""

import argparse

import numpy as np
from serve import serve

TABLE_CENTRE = np.array([1.3, 0.75, 0.0])
MOVES = 0.04 * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
_METRES_PER_UNIT = 0.05
_SETTLED = 3e-4
_MAX_TICKS = 40


class FetchPush:
    """Reports the gripper's x and y and the cube's x, y and yaw, from the table's centre."""

    def __init__(self, seed: int = 0) -> None:
        import gymnasium
        import gymnasium_robotics

        gymnasium.register_envs(gymnasium_robotics)
        self._env = gymnasium.make("FetchPush-v4", max_episode_steps=-1)
        self._seen, _ = self._env.reset(seed=seed)
        self._height = self._gripper()[2]
        self.goal = (self._seen["desired_goal"] - TABLE_CENTRE)[:2]

    def observe(self) -> np.ndarray:
        """The model's five numbers."""
        cube, yaw = self._seen["achieved_goal"] - TABLE_CENTRE, self._seen["observation"][13]
        return np.concatenate([self._gripper()[:2], cube[:2], [yaw]])

    def move(self, action: int) -> None:
        """Servos until the gripper settles: one tick covers only part of a stride."""
        target = np.append(self._gripper()[:2], self._height) + MOVES[action]
        for _ in range(_MAX_TICKS):
            before = self._gripper()
            self._tick(target - before)
            if np.linalg.norm(self._gripper() - before) < _SETTLED:
                return

    def stop(self) -> None:
        """Holds the gripper where it is."""
        self._tick(np.zeros(3))

    def _gripper(self) -> np.ndarray:
        return self._seen["observation"][:3] - TABLE_CENTRE

    def _tick(self, offset: np.ndarray) -> None:
        command = np.clip(np.append(offset / _METRES_PER_UNIT, 0), -1, 1)
        self._seen, *_ = self._env.step(command)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    serve(lambda: FetchPush(seed))
