"""The values of the motion planner: the length of a route through what it believes is there."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._loops import only_if
from cmax_domains.motion import goals, sweeps
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.shortcuts import shortened
from cmax_domains.motion.touches import with_guesses
from cmax_domains.motion.trees import DEEPEST, Clearance, Trees, grown

WAIT = 0
"""The only fixed action: the arm stays where it is, while the trees go on growing."""
_WAITING = 1e3
"""In radians: what the search takes the whole way to cost if it waits. Any route is better."""
_GOAL_POSES, _GUESSES = 8, 64
"""For a goal of the tool: the most poses that are planned to, and from how many they are sought."""
_MARGIN = 1e-4
"""In metres. A route keeps this much further off than the model asks, so its moves are allowed."""
_NEAR = 0.01
"""In radians: a servo may stop so far from a corner."""
_STRAYING = 100.0
"""What a radian off a leg counts for: so much that the arm never skips a detour for a later leg."""


@cx.saved_as("corners", "found")
class Path(NamedTuple):
    """Straight legs in joint space, padded with the last pose."""

    corners: jax.Array  # [joints, 2 * DEEPEST]
    found: jax.Array


@cx.saved_as("path", "trees", "waits")
class Progress(NamedTuple):
    """The route, or the trees that are to find it."""

    path: Path
    trees: Trees
    waits: jax.Array  # decisions since a route was last lost, or -1 if its move was refused


def next_corner(arm: Arm, path: Path, pose: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The corner to head for, and the length of the way. One that is near counts as passed."""
    starts, ends = path.corners[:, :-1] - pose[:, None], path.corners[:, 1:] - pose[:, None]
    legs, weights = ends - starts, arm.weights[:, None] ** 2
    lengths, to_end = arm.length(legs), arm.length(ends)
    within = -(starts * legs * weights).sum(axis=0) / jnp.maximum(lengths**2, 1e-12)
    off = arm.length(starts + within.clip(0, 1)[None] * legs)
    later = lengths.sum() - jnp.cumsum(lengths)
    passed = (to_end <= _NEAR) & (path.corners[:, 1:] != path.corners[:, -1:]).any(axis=0)
    leg = jnp.where(passed, jnp.inf, _STRAYING * off + to_end + later).argmin()
    return path.corners[:, leg + 1], (to_end + later)[leg]


def _with_early_stop(arm: Arm, corners: jax.Array, key: jax.Array) -> jax.Array:
    """With one more corner, at a random place within the first move, if there is room for it."""
    leg = corners[:, 1:2] - corners[:, :1]
    share = jax.random.uniform(key, (), float, 0.3, 0.9) / jnp.maximum(
        1, arm.length(leg) / arm.stride
    )
    longer = jnp.hstack([corners[:, :1], corners[:, :1] + share[None] * leg, corners[:, 1:-1]])
    return jnp.where((corners[:, -1] == corners[:, -2]).all(), longer, corners)


class Waiting(cx.Rule):
    """Lets the search choose to wait, which it would otherwise take for a dead end."""

    def revise(
        self, store: None, context: cx.Context, state: jax.Array, edges: cx.Edges
    ) -> cx.Edges:
        """Waiting is the dearest way to the goal."""
        waits = jnp.arange(len(edges.costs)) == WAIT
        return edges._replace(costs=jnp.where(waits, _WAITING, edges.costs), to_goal=waits)


@dataclasses.dataclass(frozen=True, eq=False)
class Route(cx.Values):
    """Plans a route before the first move, after a wrong one, and when the next step is blocked.

    Attributes:
        rounds: The most that the trees grow in one decision, which bounds its time.
        shortcuts: The rounds spent on shortening a route.
        shrink: After each decision without a route, guessed obstacles are scaled by this.
    """

    _arm: Arm
    rounds: int
    shortcuts: int
    shrink: float
    work = 1024  # all lanes wait while one plans, so a CPU does best with one

    def init(self, context: cx.Context, start: jax.Array) -> Progress:
        """No route."""
        path = Path(jnp.zeros((len(start), 2 * DEEPEST)), jnp.bool_(False))
        return Progress(
            path, Trees.planted(start, start[:, None], jnp.zeros(1, bool)), jnp.int32(0)
        )

    def refresh(self, store: Progress, context: cx.Context, state: jax.Array) -> Progress:
        """Looks for a route if there is none."""
        due = context.active & ~store.path.found
        return only_if(due, lambda old: self._planned(old, context, state, due), store)

    def estimate(self, store: Progress, context: cx.Context, state: jax.Array) -> jax.Array:
        """Along the route, if there is one."""
        along = next_corner(self._arm, store.path, state)[1]
        return jnp.where(store.path.found, along, context.model.heuristic(context.goal, state))

    def learn(self, store: Progress, context: cx.Context, lesson: cx.Lesson) -> Progress:
        """Drops a route that could not be followed."""
        waited = (lesson.action == WAIT) & store.path.found
        lost = context.active & (lesson.wrong | lesson.ended | waited)
        path = store.path._replace(found=store.path.found & ~lost)
        return store._replace(path=path, waits=jnp.where(lost, -jnp.int32(waited), store.waits))

    def findings(self, store: Progress) -> dict[str, Path]:
        """The route, from which the model proposes a move."""
        return {"guide": store.path}

    def _planned(
        self, store: Progress, context: cx.Context, here: jax.Array, due: jax.Array
    ) -> Progress:
        arm, body, keys = self._arm, context.params.body, jax.random.split(context.key, 3)
        goal, waits = context.goal.goal, jnp.maximum(store.waits, 0)
        end = jnp.where(goal.is_place, here, arm.nearest_turn(goal.joints, here))
        obstacles = context.params.obstacles
        if "touches" in context.findings:
            trust = self.shrink ** waits.astype(float)
            free = jnp.stack([here, end], axis=1)
            obstacles = with_guesses(arm, body, obstacles, context.findings["touches"], free, trust)

        def clearance(paths: jax.Array) -> jax.Array:
            return sweeps.clear(arm.linkage, body, obstacles, paths, _MARGIN).sweeps

        def planted(_: Trees) -> Trees:
            ends = jnp.tile(end[:, None], _GOAL_POSES), jnp.arange(_GOAL_POSES) == 0
            ends = only_if(
                due & goal.is_place,
                lambda _: self._goal_poses(context, clearance, here, keys[0]),
                ends,
            )
            return Trees.planted(here, *ends)

        moved = arm.length(store.trees.poses[:, 0] - here) > _NEAR
        anew = (waits == 0) | moved | ~store.trees.can_grow | (goal.is_place & (waits % 4 == 0))
        trees = grown(
            arm, body, clearance, only_if(anew, planted, store.trees), keys[1], self.rounds, due
        )
        corners = shortened(
            arm, clearance, trees.path(), keys[2], self.shortcuts, due & trees.joined
        )
        # The new route may be the old one, and a target that has failed is never allowed again.
        corners = jnp.where(store.waits < 0, _with_early_stop(arm, corners, keys[0]), corners)
        return Progress(Path(corners, trees.joined), trees, waits + 1)

    def _goal_poses(
        self, context: cx.Context, clearance: Clearance, here: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The nearest poses that were found at the goal, and which of them are free."""
        low, high = (each[:, None] for each in self._arm.bounds(here))
        anywhere = jax.random.uniform(key, (len(here), _GUESSES), float, low, high)
        guesses = here[:, None] + jnp.linspace(0, 3, _GUESSES).clip(0, 1)[None] * (
            anywhere - here[:, None]
        )
        poses, good = goals.poses_at(self._arm, context.goal, guesses, here)
        good &= clearance(jnp.stack([poses, poses], axis=1)) == 1
        order = jnp.argsort(jnp.where(good, self._arm.length(poses - here[:, None]), jnp.inf))
        spread = order[
            jnp.arange(_GOAL_POSES) * jnp.maximum(good.sum(), _GOAL_POSES) // _GOAL_POSES
        ]
        return poses[:, spread], good[spread]
