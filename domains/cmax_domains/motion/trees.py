"""RRT-Connect (Kuffner and LaValle), with many edges tried in each round.

One tree grows from the arm and one from the goal. A *ray* extends a tree towards a random pose, and
then the other tree towards where it got to, for as long as that stays clear.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.body import Body
from cmax_domains.motion.kinematics import carried, dot, least_squares, motions_of, rates_of

NODES, RAYS, SWEEPS = 1024, 16, 8
DEEPEST = 32
"""The most nodes on a branch."""
_REACHES = np.geomspace(0.55, 2.2, 4, dtype=np.float32)
"""In radians: how far a ray goes in a round. A short one fits through tighter places."""
_STEERED = 0.65
"""The share of the rays that draw the tool back, which is how it gets out of a shelf."""
_ASIDE, _BACK, _WANDER = 0.3, 0.45, 0.7
"""Their mix: metres in any direction, metres towards the arm, and radians that keep the tool."""

Clearance = Callable[[jax.Array], jax.Array]
"""`[joints, sweeps + 1, B] -> int[B]`: how many sweeps of each path are clear."""


@cx.saved_as("poses", "parents", "depths", "sides", "size", "wanted", "bridge")
class Trees(NamedTuple):
    """Both trees, in one list of nodes."""

    poses: jax.Array  # [joints, NODES]
    parents: jax.Array  # a root is its own
    depths: jax.Array
    sides: jax.Array  # 0 for the arm's tree, 1 for the goal's, and -1 if unused
    size: jax.Array
    wanted: jax.Array  # int[RAYS]: the node that each is heading for, or -1
    bridge: jax.Array  # int[2]: a node of each tree with a clear edge between them, or -1

    @staticmethod
    def planted(here: jax.Array, goals: jax.Array, usable: jax.Array) -> "Trees":
        """With the usable ones of `goals[joints, n]`, towards which the first rays head."""
        numbers, roots = jnp.arange(NODES, dtype=jnp.int32), 1 + len(usable)
        poses = jnp.pad(jnp.hstack([here[:, None], goals]), ((0, 0), (0, NODES - roots)))
        sides = (
            jnp.full(NODES, -1, jnp.int32).at[0].set(0).at[1:roots].set(jnp.where(usable, 1, -1))
        )
        wanted = jnp.where(sides[1 : RAYS + 1] == 1, numbers[1 : RAYS + 1], -1)
        return Trees(
            poses, numbers, 0 * numbers, sides, jnp.int32(roots), wanted, jnp.full(2, -1, jnp.int32)
        )

    @property
    def joined(self) -> jax.Array:
        """Whether they have met."""
        return self.bridge[0] >= 0

    @property
    def can_grow(self) -> jax.Array:
        """Whether there is room, and a goal to grow from."""
        return (self.size + RAYS <= NODES) & (self.sides == 1).any()

    def path(self) -> jax.Array:
        """`[joints, 2 * DEEPEST]` from the arm to the goal, with its two ends repeated."""
        branches = jax.lax.scan(lambda at, _: (self.parents[at], at), self.bridge, length=DEEPEST)[
            1
        ]
        return self.poses[:, jnp.concatenate([branches[::-1, 0], branches[:, 1]])]


class _Draws(NamedTuple):
    """A round's random numbers, from 0 to 1, with the rays last."""

    side: jax.Array
    reach: jax.Array
    steered: jax.Array
    piece: jax.Array
    aside: jax.Array  # [3, RAYS]
    pose: jax.Array  # [joints, RAYS]


def grown(
    arm: Arm,
    body: Body,
    clearance: Clearance,
    trees: Trees,
    key: jax.Array,
    rounds: int,
    wanted: jax.Array,
) -> Trees:
    """After so many rounds, or as soon as they meet."""
    numbers = jax.random.uniform(key, (rounds, 7 + arm.joints, RAYS))

    def one_round(loop: tuple[jax.Array, Trees]) -> tuple[jax.Array, Trees]:
        own = numbers[loop[0]]
        draws = _Draws(own[0], own[1], own[2], own[3], own[4:7], own[7:])
        return loop[0] + 1, _extended(arm, body, clearance, loop[1], draws)

    def unfinished(loop: tuple[jax.Array, Trees]) -> jax.Array:
        return wanted & (loop[0] < rounds) & ~loop[1].joined & loop[1].can_grow

    return jax.lax.while_loop(unfinished, one_round, (jnp.int32(0), trees))[1]


def _extended(arm: Arm, body: Body, clearance: Clearance, trees: Trees, draws: _Draws) -> Trees:
    joining, (low, high) = trees.wanted >= 0, (b[:, None] for b in arm.bounds(trees.poses[:, 0]))
    # The smaller tree is the one that is hemmed in, so it gets more of the rays.
    sizes = jnp.stack([(trees.sides == side).sum().astype(float) for side in (0, 1)])
    side = jnp.where(
        joining, 1 - trees.sides[trees.wanted], jnp.int32(draws.side * sizes.sum() < sizes[0])
    )
    target = jnp.where(joining[None], trees.poses[:, trees.wanted], low + (high - low) * draws.pose)
    origin = _nearest(arm, trees, target, side)
    start = trees.poses[:, origin]
    steered = jnp.clip(start + _drawn_back(arm, body, start, target - start, draws), low, high)
    target = jnp.where((~joining & (draws.steered < _STEERED))[None], steered, target)
    distance = arm.length(target - start)
    reach = jnp.asarray(_REACHES)[jnp.int32(draws.reach * len(_REACHES))]
    # Sweeps get longer, since the tightest place is most often where a ray begins.
    shares = np.linspace(0, 1, SWEEPS + 1, dtype=np.float32)[:, None] ** 1.4
    shares = shares * jnp.minimum(1, reach / (distance + 1e-9))[None]
    paths = start[:, None] + shares[None] * (target - start)[:, None]
    cleared = clearance(paths)
    whole = cleared == SWEEPS
    arrived = whole & (distance <= reach)
    adds = (cleared > 0) & (trees.depths[origin] + 1 < DEEPEST) & ~(joining & arrived)
    rows = jnp.where(adds, trees.size + jnp.cumsum(adds, dtype=jnp.int32) - 1, NODES)
    winner = jnp.argmax(joining & arrived)
    bridge = jnp.where(side[winner] == jnp.arange(2), origin[winner], trees.wanted[winner])
    return Trees(
        poses=trees.poses.at[:, rows].set(paths[:, cleared, jnp.arange(RAYS)], mode="drop"),
        parents=trees.parents.at[rows].set(origin, mode="drop"),
        depths=trees.depths.at[rows].set(trees.depths[origin] + 1, mode="drop"),
        sides=trees.sides.at[rows].set(side, mode="drop"),
        size=trees.size + adds.sum(dtype=jnp.int32),
        wanted=jnp.where(adds, jnp.where(joining, jnp.where(whole, trees.wanted, -1), rows), -1),
        bridge=jnp.where((joining & arrived).any(), bridge, -1),
    )


def _drawn_back(
    arm: Arm, body: Body, poses: jax.Array, wander: jax.Array, draws: _Draws
) -> jax.Array:
    """Moves `[joints, RAYS]` that bring the tool roughly towards the arm's first half."""
    motions, pieces = motions_of(arm.linkage, body.screws, poses), max(1, len(body.frames) // 2)
    points = jnp.pad(
        jnp.vstack([body.tip[:, 3], body.centres[:pieces]]), ((0, 0), (0, 1)), constant_values=1
    )
    places = carried(motions, jnp.append(arm.linkage.tip_frame, body.frames[:pieces]), points)
    back = places[1 + jnp.int32(draws.piece * pieces), :, jnp.arange(RAYS)].T - places[0]
    shift = _ASIDE * (2 * draws.aside - 1) + _BACK * back / jnp.sqrt(dot(back, back) + 1e-6)[None]
    rates = rates_of(arm.linkage, body.screws, motions, places[0])[0] / arm.weights[None, :, None]
    wander = _WANDER * wander * arm.weights[:, None] / (arm.length(wander)[None] + 1e-9)
    step = wander + least_squares(
        rates, shift - (rates * wander[None]).sum(axis=1), jnp.full(RAYS, 3e-3)
    )
    step /= arm.weights[:, None]
    return step * (_REACHES[-1] / (arm.length(step)[None] + 1e-9))


def _nearest(arm: Arm, trees: Trees, targets: jax.Array, sides: jax.Array) -> jax.Array:
    offsets = trees.poses[:, None] - targets[..., None]
    squares = sum((w * offsets[j]) ** 2 for j, w in enumerate(arm.weights.tolist()))
    squares = jnp.where(trees.sides[None] == sides[:, None], squares, 1e30).astype(jnp.float32)
    # Positive floats are ordered as their bits, the last few of which make way for the node.
    keys = jax.lax.bitcast_convert_type(squares, jnp.int32) & -NODES
    return (keys | jnp.arange(NODES, dtype=jnp.int32)[None]).min(axis=1) & (NODES - 1)
