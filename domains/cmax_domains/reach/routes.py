"""The heuristic: the length of a rough route through joint space, to a pose that reaches the goal.

The tip's distance from the goal has deep local minima, which a short search in seven joints cannot
fill. So poses that reach the goal are found by inverse kinematics, and routes to them are drawn at
random and priced with what is known and suspected. The search makes exact moves along the best.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.contacts import Contacts

_ENDS, _ROUTES, _ROUNDS, _LOOKS, _WAYPOINTS = 32, 48, 5, 18, 97
_SLIPPING = 14
_COLLISION = 300.0
"""What a stride through a known obstacle adds to a route."""


class Route(NamedTuple):
    """Poses from the robot's to one at the goal."""

    waypoints: jax.Array  # [joints, _WAYPOINTS]
    to_go: jax.Array  # [_WAYPOINTS]


@dataclasses.dataclass(frozen=True, eq=False)
class Router:
    """The two functions of a `cx.Guide`."""

    arm: Arm
    collider: Collider
    contacts: Contacts
    weight: float
    straying: float

    def heuristic(self, route: Route, goal: jax.Array, state: jax.Array) -> jax.Array:
        """The way to the route, which counts extra, and then along it."""
        strides = self.arm.strides
        aside = sum(
            jnp.abs(route.waypoints[j] - state[j]) / strides[j] for j in range(len(strides))
        )
        return self.weight * (aside * (1 + self.straying * aside) + route.to_go).min()

    def prepare(self, now: cx.Situation) -> Route:
        """Draws routes with two corners, each round near the best of the last."""
        arm, rates = self.arm, self.contacts.joint_costs(now.belief) / self.arm.strides
        # Joints that may be dead are moved the less.
        agility = jnp.asarray(arm.strides / arm.stride, float) / (rates * arm.strides)
        end_key, key = jax.random.split(now.key)
        ends, misses = self.ends(end_key, now, agility)
        direct = misses + (jnp.abs(ends - now.state[:, None]) * rates[:, None]).sum(axis=0)
        promising = jnp.argsort(direct + self.contacts.risks(now.belief, ends).sum(axis=0))

        def improve(turn: jax.Array, best: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            keys = jax.random.split(jax.random.fold_in(key, turn))
            number = jnp.arange(_ROUTES)
            pick = (_ENDS * jax.random.uniform(keys[0], (_ROUTES,)) ** 3).astype(jnp.int32)
            straight = (turn == 0) & (number < _ENDS // 2)
            near_best = (turn > 0) & (number < turn * _ROUTES // _ROUNDS)
            end = jnp.where(near_best, best[1], promising[jnp.where(straight, number, pick)])
            corners = self._corners(
                keys[1], now, ends[:, end], agility, ~straight, near_best, best[2]
            )
            costs = misses[end] + self._price(
                now, rates, self._along(now.state, corners, ends[:, end], _LOOKS)
            )
            chosen = costs.argmin()
            found = costs[chosen], end[chosen], corners[..., chosen]
            return jax.tree.map(lambda a, b: jnp.where(found[0] < best[0], a, b), found, best)

        none = jnp.full((), jnp.inf, float), promising[0], jnp.stack([now.state] * 2)
        _, end, corners = jax.lax.fori_loop(0, _ROUNDS, improve, none)
        route = self._along(now.state, corners[..., None], ends[:, end, None], _WAYPOINTS - 1)
        waypoints = route[..., 0]
        costs = (rates[:, None] * jnp.abs(jnp.diff(waypoints, axis=1))).sum(axis=0)
        # The search pays for each move that ends in a barrier, so the route must promise as much.
        strides = (jnp.abs(jnp.diff(waypoints, axis=1)) / arm.strides[:, None]).sum(axis=0)
        costs += (
            strides * self.contacts.risks(now.belief, waypoints[:, 1:]).sum(axis=0) / self.weight
        )
        return Route(waypoints, jnp.append(jnp.cumsum(costs[::-1])[::-1], 0))

    def _corners(
        self,
        key: jax.Array,
        now: cx.Situation,
        ends: jax.Array,
        agility: jax.Array,
        varied: jax.Array,
        near_best: jax.Array,
        best: jax.Array,
    ) -> jax.Array:
        """`[2, joints, routes]`. To move the joints in another order costs nothing, so that is
        always tried. A few joints also make a detour, and some routes begin by backing out."""
        start = now.state
        timing, chances = jax.random.uniform(key, (2, 2, *ends.shape))
        first, second = jnp.clip(2 * timing - 0.5, 0, 1)
        shares = jnp.stack([jnp.minimum(first, second), jnp.maximum(first, second)])
        shares = jnp.where(varied[None, None], shares, jnp.array([1, 2])[:, None, None] / 3)
        direct = start[None, :, None] + shares * (ends - start[:, None])[None]
        kept = near_best[None] & (chances[0] < 0.7)
        corners = jnp.where(kept[None], best[..., None], direct)
        noise = jax.random.normal(jax.random.fold_in(key, 1), (3, *ends.shape))
        size = jnp.where(near_best, 0.4, jnp.where(varied, 1.0, 0.0))[None] * agility[:, None]
        detour = chances[1] < self.arm.leverage[:, None] / 2
        corners = self._clip(
            corners + (noise[:1] + 0.4 * noise[1:]) * jnp.where(detour, size, 0)[None]
        )
        number = jnp.arange(_ROUTES, dtype=jnp.int32)
        back = self.contacts.earlier_poses(
            now.belief, 1 + (12 * timing[0, 0] ** 2).astype(jnp.int32)
        )
        return corners.at[0].set(jnp.where((varied & (number % 4 == 3))[None], back, corners[0]))

    def _along(
        self, start: jax.Array, corners: jax.Array, ends: jax.Array, pieces: int
    ) -> jax.Array:
        """`[joints, pieces + 1, routes]`."""
        points = [start[:, None] + 0 * ends, *corners, ends]
        blends = np.maximum(0, 1 - np.abs(np.linspace(0, 3, pieces + 1) - np.arange(4)[:, None]))
        poses = jnp.stack(
            [p[:, None] * b[None, :, None] for p, b in zip(points, blends, strict=True)]
        ).sum(axis=0)
        return self._on_lattice(start, poses.reshape(len(start), -1)).reshape(poses.shape)

    def _on_lattice(self, start: jax.Array, poses: jax.Array) -> jax.Array:
        """The nearest poses within the limits that whole moves lead to."""
        strides, origin = self.arm.strides[:, None], start[:, None]
        moves = (poses - origin) / strides
        nearest = origin + strides * jnp.round(moves)
        return jnp.where(
            self._clip(nearest) == nearest, nearest, origin + strides * jnp.trunc(moves)
        )

    def _price(self, now: cx.Situation, rates: jax.Array, poses: jax.Array) -> jax.Array:
        flat = poses[:, 1:].reshape(len(poses), -1)
        risks = self.contacts.risks(now.belief, flat).reshape(-1, _LOOKS, poses.shape[-1])
        collisions = _COLLISION * self.collider.overlaps(flat, now.params).reshape(_LOOKS, -1)
        each = rates[:, None, None] + collisions[None] / self.arm.strides[:, None, None]
        moves = (jnp.abs(jnp.diff(poses, axis=1)) * each).sum(axis=(0, 1))
        return moves + risks.max(axis=1).sum(axis=0)

    def _clip(self, poses: jax.Array) -> jax.Array:
        low, high = (jnp.broadcast_to(e[:, None], poses.shape) for e in self.arm.chain.limits.T)
        return jnp.clip(poses, low, high)

    def ends(
        self, key: jax.Array, now: cx.Situation, agility: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Poses on the robot's lattice near the goal, and a cost for those that miss or collide."""
        arm, goal = self.arm, now.goal[:, None]
        spans = jnp.asarray(
            np.diff(arm.chain.one_turn) * (arm.stride / arm.strides)[:, None], float
        )
        # One in four uses every joint, wrists too, in case one was wrongly taken for dead.
        bold = (np.arange(_ENDS) % 4 == 3)[None]
        usable = bold | (agility * arm.stride / arm.strides > 0.5)[:, None]
        agility = jnp.where(usable, (arm.strides / arm.stride)[:, None], 0)
        spread = (
            agility
            * spans
            * np.where(bold, 1, np.sqrt(arm.leverage)[:, None])
            * np.linspace(0, 0.45, _ENDS)
        )
        seeds = now.state[:, None] + spread * jax.random.normal(key, (arm.joints, _ENDS))

        def tips_around(poses: jax.Array, offsets: np.ndarray) -> jax.Array:
            around = poses[:, None] + offsets.T[..., None]
            return arm.linkage.tips(around.reshape(arm.joints, -1)).reshape(3, -1, _ENDS)

        def damped_step(turn: jax.Array, poses: jax.Array) -> jax.Array:
            # At first each joint also slips back towards where it is, which drops needless turns.
            slip = jnp.where(
                turn < _SLIPPING, agility * np.resize([0.15, 0.05, 0.25, 0.1, 0.0], _ENDS)[None], 0
            )
            poses -= jnp.clip(poses - now.state[:, None], -slip, slip)
            tips = tips_around(poses, 0.01 * np.eye(arm.joints + 1, arm.joints, -1))
            columns = (tips[:, 1:] - tips[:, :1]) / 0.01 * agility[None]
            damping = (0.1 * arm.reach) ** 2 * jnp.eye(3)[..., None]
            square = (columns[:, None] * columns[None]).sum(axis=2) + damping
            step = (columns * _solve(square, goal - tips[:, 0])[:, None]).sum(axis=0)
            step /= jnp.maximum(1, jnp.abs(step).max(axis=0, keepdims=True) / 0.6)
            return self._clip(poses + step * agility)

        def best_neighbour(
            _: jax.Array, found: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            offsets = np.vstack([np.zeros(arm.joints), arm.moves])
            around = found[0][None] + offsets[..., None]
            gaps = jnp.linalg.norm(tips_around(found[0], offsets) - goal[:, None], axis=0)
            gaps = jnp.where((self._clip(around) == around).all(axis=1), gaps, jnp.inf)
            gaps = (
                jnp.maximum(gaps, 0.95 * arm.tolerance)
                + 1e-3 * arm.tolerance * (np.abs(offsets) @ (1 / arm.strides))[:, None]
            )
            allowed = jnp.vstack([jnp.ones((1, _ENDS), bool), jnp.repeat(usable, 2, axis=0)])
            best = jnp.where(allowed, gaps, jnp.inf).argmin(axis=0)
            return around[best, :, jnp.arange(_ENDS)].T, gaps[best, jnp.arange(_ENDS)]

        poses = jax.lax.fori_loop(0, _SLIPPING + 4, damped_step, self._clip(seeds))
        poses = self._on_lattice(now.state, poses)
        poses, gaps = jax.lax.fori_loop(0, 4, best_neighbour, (poses, jnp.zeros(_ENDS)))
        misses = jnp.where(
            gaps > arm.tolerance, _COLLISION * (0.2 + (gaps - arm.tolerance) / arm.travel), 0
        )
        collisions = 10 * _COLLISION * self.collider.overlaps(poses, now.params)
        return poses, jnp.minimum(misses, 1e6) + collisions


def _solve(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """`[3, 3, B]` symmetric and `[3, B]`, by Cramer's rule."""
    inverse = jnp.stack([jnp.cross(matrices[k - 2], matrices[k - 1], axis=0) for k in range(3)])
    return (inverse * vectors[None]).sum(axis=1) / (inverse[0] * matrices[0]).sum(axis=0)[None]
