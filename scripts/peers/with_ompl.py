"""OMPL's RRT-Connect on `reach`, planning again after each bump.

It has our collision model, our inverse kinematics and our barriers, and makes the same moves.
"""

import functools
import itertools
from collections.abc import Generator
from pathlib import Path
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import tyro
from ompl import base, geometric, util

import cmax_jax as cx
from cmax_domains import reach
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.reader import Choices
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.contacts import Contacts
from cmax_domains.reach.routes import Router
from cmax_domains.reach.survey import survey

_AT_ONCE, _ATTEMPTS, _RANGE = 16, 3, 6.0


def staircase(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The lattice points from a to b, with each joint's moves spread evenly."""
    counts = np.abs(b - a).tolist()
    turns = sorted(((k + 0.5) / n, j) for j, n in enumerate(counts) for k in range(n))
    steps = np.diag(np.sign(b - a))[[joint for _, joint in turns]]
    return np.vstack([a, a + steps.cumsum(axis=0)])


class Peer:
    """OMPL plans in strides from the start, and a state stands for its nearest lattice point."""

    def __init__(self, robot: Path, tip: str) -> None:
        self.arm = arm = Arm.of(Chain.load(robot, tip, Choices(), shapes=True), None, None)
        collider = survey(arm).collider
        self.contacts = contacts = Contacts(arm, collider, 0.05 * arm.scale, 1.0, 1.0)
        self.learn = jax.jit(contacts.after_move)
        router = Router(arm, collider, contacts, 1.0, 1.0)
        self.ends = jax.jit(lambda now: router.ends(now.key, now, jnp.ones(arm.joints)))

        @jax.jit
        def risks(belief: Any, before: jax.Array, after: jax.Array) -> jax.Array:
            return jnp.where(
                collider.blocked(before, after), jnp.inf, contacts.risks(belief, after).sum(axis=0)
            )

        self.risks = risks

    def control(self, trial: cx.Trial, tolerated: float, goals: int) -> Generator[int, Any, None]:
        """A pose may have a `tolerated` chance of a bump, which rises while no plan is found."""
        state = trial.start
        belief = self.contacts.no_evidence(trial.start)
        refused = set[tuple[bytes, bytes]]()
        origin, key, allowed = state, trial.key, tolerated
        while allowed < 100:
            key, own = jax.random.split(key)
            ends, misses = map(
                np.array, self.ends(cx.Situation(own, state, trial.goal, None, None, belief))
            )
            here, *cells = np.round(
                (np.vstack([state, ends.T[misses == 0]]) - origin) / self.arm.strides
            ).astype(int)
            is_free = functools.partial(self._is_free, origin, belief, refused, allowed)
            cells = sorted(
                (c for c in cells if is_free(c, c)), key=lambda c: np.abs(c - here).sum()
            )[:goals]
            plans = [
                self._plan(origin, here, cells, is_free) for _ in range(_ATTEMPTS if cells else 0)
            ]
            path: Any = min(filter(len, plans), key=len, default=[])
            allowed = tolerated if len(path) > 1 else 2 * allowed
            for a, b in itertools.pairwise(path):
                joint = int(np.abs(b - a).argmax())
                action = 2 * joint + int(b[joint] > a[joint])
                reached = yield action
                wrong = np.array_equal(reached, state)
                belief, state = self.learn(belief, state, np.int32(action), reached, wrong), reached
                if wrong:
                    refused.add((a.tobytes(), b.tobytes()))
                    break

    def _is_free(
        self,
        origin: np.ndarray,
        belief: Any,
        refused: set[Any],
        allowed: float,
        a: np.ndarray,
        b: np.ndarray,
    ) -> bool:
        cells = staircase(a, b) if (a != b).any() else np.array([a, a])
        if any((x.tobytes(), y.tobytes()) in refused for x, y in itertools.pairwise(cells)):
            return False
        poses = (origin + cells * self.arm.strides).astype(np.float32)
        (low, high) = self.arm.chain.limits.T
        if not ((low <= poses) & (poses <= high)).all():
            return False
        for first in range(0, len(poses) - 1, _AT_ONCE):
            rows = np.minimum(first + np.arange(_AT_ONCE), len(poses) - 2)
            if np.array(self.risks(belief, poses[rows].T, poses[rows + 1].T)).max() > allowed:
                return False
        return True

    def _plan(
        self, origin: np.ndarray, here: np.ndarray, cells: list[np.ndarray], is_free: Any
    ) -> Any:
        joints = self.arm.joints
        space, bounds = base.RealVectorStateSpace(joints), base.RealVectorBounds(joints)
        for joint, (low, high) in enumerate(
            (self.arm.chain.limits.clip(-7, 7) - origin[:, None]) / self.arm.strides[:, None]
        ):
            bounds.setLow(joint, low)
            bounds.setHigh(joint, high)
        space.setBounds(bounds)
        setup = geometric.SimpleSetup(space)
        information = setup.getSpaceInformation()

        def cell_of(state: Any) -> np.ndarray:
            return np.array([round(state[joint]) for joint in range(joints)])

        def state_of(cell: np.ndarray) -> Any:
            state = space.allocState()
            for joint in range(joints):
                state[joint] = float(cell[joint])
            return state

        class Moves(base.MotionValidator):
            def checkMotion(self, a: Any, b: Any) -> bool:
                return is_free(cell_of(a), cell_of(b))

        validator = Moves(information)
        goal = base.GoalStates(information)
        planner = geometric.RRTConnect(information)
        setup.setStateValidityChecker(lambda state: True)  # every motion checks its own end
        information.setMotionValidator(validator)
        for cell in cells:
            goal.addState(state_of(cell))
        setup.setStartState(state_of(here))
        setup.setGoal(goal)
        planner.setRange(_RANGE)
        setup.setPlanner(planner)
        setup.solve(0.15)
        if not setup.haveExactSolutionPath():
            return []
        path, simplifier = setup.getSolutionPath(), geometric.PathSimplifier(information)
        simplifier.reduceVertices(path)
        corners = [cell_of(state) for state in path.getStates()]
        simplifier.partialShortcutPath(path, 30, 15)
        simplifier.reduceVertices(path)
        shorter = [cell_of(state) for state in path.getStates()]
        # A shortcut splits an edge, whose halves may round to other moves than were checked.
        if all(is_free(a, b) for a, b in itertools.pairwise(shorter)):
            corners = shorter
        return np.vstack(
            [corners[0], *(staircase(a, b)[1:] for a, b in itertools.pairwise(corners))]
        )


def main(robot: Path, tip: str, seeds: int = 50, tuning_seeds: int = 30) -> None:
    """Tunes the peer on seeds from 0, and prints the table for seeds from 1,000."""
    harness.use_one_core()
    util.noOutputHandler()
    util.RNG.setSeed(1)
    domain, peer = reach.domain(robot, tip, hidden=3), Peer(robot, tip)

    def score(**settings: Any) -> float:
        results = harness.run(
            domain, functools.partial(peer.control, **settings), range(tuning_seeds), 400
        )
        return harness.mean_moves(results, 400)

    choices: dict[str, list[Any]] = {"tolerated": [0.6, 0.05, 0.15, 0.3, 0.9], "goals": [16, 4, 32]}
    best = harness.tune(score, choices, tuning_seeds)
    if not seeds:
        return
    print(harness.HEADER)
    fresh = range(harness.FIRST_SEED, harness.FIRST_SEED + seeds)
    harness.report("CMAX", domain, harness.ours(domain), fresh, 400)
    harness.report(
        f"RRT-Connect, {best}", domain, functools.partial(peer.control, **best), fresh, 400
    )


if __name__ == "__main__":
    tyro.cli(main)
