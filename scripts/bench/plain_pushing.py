"""The pushing peer: Algorithm 3 as printed, in plain Python and NumPy on native MuJoCo."""

import heapq
import itertools

import mujoco
import numpy as np

from cmax_domains.pushing import physics

K, N, B = 5, 5, 64
RADIUS, THRESHOLD, PENALTY, MAX_TARGET = 0.02, 0.01, 1e4, 100


class Simulator:
    """One scene, reused for every push."""

    def __init__(self, obstacles: bool) -> None:
        self.scene = physics.scene(obstacles)
        self.data = mujoco.MjData(self.scene)

    def push(self, state: np.ndarray, action: int) -> np.ndarray:
        """The state after one push from rest."""
        data = self.data
        data.qpos, data.qvel, data.qacc_warmstart = state, 0, 0
        data.ctrl = state[:2] + physics.MOVES[action]
        mujoco.mj_step(self.scene, data, physics.SUBSTEPS)
        return data.qpos.copy()


class Values:
    """The heuristic plus a 3 by 64 network, trained by AdamW. States come in batches."""

    def __init__(self, random: np.random.Generator) -> None:
        shapes = list(itertools.pairwise((15, 64, 64, 64, 1)))
        self.weights = [
            random.normal(0, rows**-0.5, (rows + 1, columns)) for rows, columns in shapes
        ]
        self.weights[-1][:] = 0
        self.moments = [np.zeros((2, *weight.shape)) for weight in self.weights]
        self.updates = 0

    def __call__(self, goals: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.maximum(self._forward(goals, states)[0], 0)

    def train(self, goals: np.ndarray, states: np.ndarray, targets: np.ndarray) -> None:
        """One gradient step on half the mean squared error."""
        values, inputs = self._forward(goals, states)
        error = (values - np.minimum(targets, MAX_TARGET))[:, None] / len(states)
        self.updates += 1
        for weight, moments, x in reversed(
            list(zip(self.weights, self.moments, inputs, strict=True))
        ):
            gradient = np.vstack([x.T @ error, error.sum(axis=0)])
            error = error @ weight[:-1].T * (x > 0)
            moments += np.stack([0.1 * (gradient - moments[0]), 0.001 * (gradient**2 - moments[1])])
            mean, square = (
                moments[0] / (1 - 0.9**self.updates),
                moments[1] / (1 - 0.999**self.updates),
            )
            weight -= 1e-3 * (mean / (np.sqrt(square) + 1e-8) + 0.01 * weight)

    def _forward(
        self, goals: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        gripper, cube = states[:, :2], states[:, 2:4]
        offsets = np.stack([cube - gripper, cube - goals, gripper - goals, cube, gripper], axis=1)
        lengths = np.sqrt((offsets**2).sum(axis=2, keepdims=True)) + 1e-9
        inputs = [np.concatenate([offsets / lengths, lengths / 0.1], axis=2).reshape(-1, 15)]
        for weight in self.weights[:-1]:
            inputs.append(np.maximum(inputs[-1] @ weight[:-1] + weight[-1], 0))
        residual = inputs[-1] @ self.weights[-1][:-1] + self.weights[-1][-1]
        behind = cube + 0.05 * offsets[:, 1] / lengths[:, 1]
        strides = (np.abs(gripper - behind) + np.abs(cube - goals)).sum(axis=1) / physics.STRIDE
        return strides + residual[:, 0], inputs


def at_goal(goal: np.ndarray, state: np.ndarray) -> bool:
    """Whether the cube is within 5 cm."""
    return bool((state[2] - goal[0]) ** 2 + (state[3] - goal[1]) ** 2 <= 0.05**2)


def search(
    model: Simulator, values: Values, spheres: list[np.ndarray], root: np.ndarray, goal: np.ndarray
) -> tuple[int, list[tuple[np.ndarray, float]]]:
    """Algorithm 1: the action, and the closed states with their new values."""
    order = itertools.count()
    heap = [(0.0, 0.0, next(order), 0.0, -1, root)]
    closed: dict[bytes, tuple[np.ndarray, float]] = {}
    while True:
        f, _, _, g, first, state = heapq.heappop(heap)
        key = (state[:4] / 0.002).round().astype(int).tobytes()
        if key in closed and heap:
            continue
        if key in closed or len(closed) == K or at_goal(goal, state):
            return first, [(state, f - g) for state, g in closed.values()]
        closed[key] = state, g
        successors = np.array([model.push(state, action) for action in range(4)])
        for action, value in enumerate(values(goal, successors)):
            wrong = (((spheres[action] - state[:4]) ** 2).sum(axis=1) <= RADIUS**2).any()
            cost, value = (
                g + (PENALTY if wrong else 1),
                value * (not at_goal(goal, successors[action])),
            )
            node = cost, action if first < 0 else first, successors[action]
            heapq.heappush(heap, (cost + value, value, next(order), *node))


def run(start: np.ndarray, goal: np.ndarray, max_steps: int, obstacles: bool = True) -> int:
    """The steps taken."""
    random = np.random.default_rng(0)
    model, world, values = Simulator(False), Simulator(obstacles), Values(random)
    spheres, state = [np.zeros((0, 4))] * 4, start
    visited: list[np.ndarray] = []
    while len(visited) < max_steps and not at_goal(goal, state):
        action, _ = search(model, values, spheres, state, goal)
        reached = world.push(state, action)
        if np.linalg.norm((reached - model.push(state, action))[:4]) > THRESHOLD:
            spheres[action] = np.vstack([spheres[action], state[:4]])
        visited.append(state)
        state = reached
        for _ in range(N):
            examples = []
            for time in random.integers(len(visited), size=B):
                later = visited[random.integers(time, len(visited))]
                aim = later[2:4] if random.random() < 0.8 else goal
                _, closed = search(model, values, spheres, visited[time], aim)
                examples += [(aim, *pair) for pair in closed]
            if examples:
                values.train(*map(np.array, zip(*examples, strict=True)))
    return len(visited)
