"""What the arm makes of its bumps. It learns only that it did not arrive, never where it touched.

So it draws balls that would have stopped a refused move and that no pose so far has touched. These
are its barriers. A joint that keeps refusing is tried the other way, again and again, since an
arm can be wedged. It is thought dead as far as it refuses both. A bump that no barrier foretold may
be a lost command, so it is tried again at once, for as long as such second tries tend to work.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._robots.linkage import one_at_a_time
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider

_BUMPS, _POSES, _DRAWN, _BARRIERS = 32, 64, 768, 48
_FAR_AWAY = 1e6
_PROBE = 10.0
"""Putting off a probe costs so many bumps: more than any route pulls the other way."""
_CALM = 10
"""After so many moves without a bump, barriers only shape the route. Otherwise a search can put
off crossing one for ever, although the route has found nothing better."""
_FORETOLD = 0.5
"""A move that barriers gave at least this chance of a bump is not tried again at once."""
_SUSPICIOUS = 3
"""Second tries begin after so many bumps. An easy task has no more, so it pays nothing."""
_SECOND_TRIES, _PER_SUCCESS = 2, 4
"""So many second tries may fail, and so many more for each that worked, before they are dropped."""


class Evidence(NamedTuple):
    """Rings of the latest bumps and poses, and what follows from them."""

    refused: jax.Array  # [_BUMPS, 2, spheres, 3]: the spheres before a move, and where they aimed
    joints: jax.Array  # int32[_BUMPS]: which one it moved
    bumps: jax.Array
    calm: jax.Array  # moves since the last bump
    trail: jax.Array  # [_POSES, spheres, 3]
    moves: jax.Array
    poses: jax.Array  # [_POSES, joints]
    refusals: jax.Array  # int32[joints, 2]: each way, since the joint last moved
    probe: jax.Array  # the action to try next, plus the number of actions for a second try; or -1
    barriers: jax.Array  # [_BARRIERS, 4]: centres and radii
    chances: jax.Array  # [_BARRIERS]: that each is real


@dataclasses.dataclass(frozen=True)
class Contacts(cx.Rule):
    """The rule that charges for barriers and for joints that may be dead.

    Attributes:
        barrier: The usual radius of a barrier in metres. They range from half of it to twice.
        bump: What a certain bump is worth in moves.
        dead_joint: How fast the cost of a joint grows with its refusals.
    """

    _arm: Arm
    _collider: Collider
    barrier: float
    bump: float
    dead_joint: float
    name = "belief"
    new_params = "keep"

    def init(self, context: cx.Context, start: jax.Array) -> Evidence:
        """No bumps."""
        return self.no_evidence(start)

    def no_evidence(self, start: jax.Array) -> Evidence:
        """The store of an arm that has not moved."""
        spheres, zero = self._collider.moving, jnp.int32(0)
        return Evidence(
            refused=jnp.full((_BUMPS, 2, spheres, 3), _FAR_AWAY, float),
            joints=jnp.zeros(_BUMPS, jnp.int32),
            bumps=zero,
            calm=zero,
            trail=jnp.full((_POSES, spheres, 3), _FAR_AWAY, float),
            moves=zero,
            poses=jnp.tile(start, (_POSES, 1)),
            refusals=jnp.zeros((self._arm.joints, 2), jnp.int32),
            probe=zero - 1,
            barriers=jnp.zeros((_BARRIERS, 4)),
            chances=jnp.zeros(_BARRIERS),
        )

    def revise(
        self, store: Evidence, context: cx.Context, state: jax.Array, edges: cx.Edges
    ) -> cx.Edges:
        """Adds the surcharge of each move."""
        actions = jnp.arange(len(edges.costs), dtype=jnp.int32)
        charges = jax.vmap(partial(self.surcharge, store, state))(actions, edges.successors)
        costs = edges.costs + context.faded(jnp.maximum(charges, 0))
        second_try = self._is_here(store, state) & (store.probe == actions + len(actions))
        return edges._replace(costs=jnp.where(second_try, edges.model_costs, costs))

    def findings(self, store: Evidence) -> dict[str, Evidence]:
        """The guide plans its route with them."""
        return {"belief": store}

    def learn(
        self, store: Evidence, context: cx.Context, lesson: cx.Lesson
    ) -> tuple[Evidence, bool]:
        """Its rings are never full."""
        failed, worked = context.findings.get("retries", (jnp.inf, 0))
        may_be_lost = not lesson.recalled and failed < _SECOND_TRIES + _PER_SUCCESS * worked
        return self.after_move(store, *lesson[:3], lesson.wrong, may_be_lost), False

    def after_move(
        self,
        store: Evidence,
        state: jax.Array,
        action: jax.Array,
        reached: jax.Array,
        wrong: jax.Array,
        may_be_lost: jax.Array | bool = False,
    ) -> Evidence:
        """A pose disproves the barriers that it touches, and a bump has them all drawn again."""
        poses = jnp.stack([state, self._arm.step(state, action), reached], axis=1)
        spheres, joint = jnp.moveaxis(self._spheres(poses), -1, 0), action // 2
        second_try = action + 2 * self._arm.joints
        aimed_at, touched = self._touch(jnp.moveaxis(spheres[1:], 0, -1), store.barriers).T
        sudden = wrong & may_be_lost & (store.probe != second_try) & (store.bumps >= _SUSPICIOUS)
        sudden &= jnp.where(aimed_at, store.chances, 0).sum() < _FORETOLD
        wrong &= ~sudden  # it is a bump only if the second try fails too
        row = jnp.where(wrong, store.bumps % _BUMPS, _BUMPS)
        moved = jnp.abs(reached - state)[joint] > jnp.asarray(self._arm.strides / 2, float)[joint]
        refusals = jnp.where(
            moved, 0, store.refusals[joint].at[action % 2].add(wrong.astype(jnp.int32))
        )
        in_doubt = wrong & (refusals[action % 2] >= refusals[1 - action % 2] + 2)
        store = Evidence(
            refused=store.refused.at[row].set(spheres[:2], mode="drop"),
            joints=store.joints.at[row].set(joint, mode="drop"),
            bumps=store.bumps + wrong.astype(jnp.int32),
            calm=jnp.where(wrong, 0, store.calm + 1),
            trail=store.trail.at[store.moves % _POSES].set(spheres[2]),
            moves=store.moves + 1,
            poses=jnp.where(store.moves == 0, state[None], store.poses)
            .at[store.moves % _POSES]
            .set(reached),
            refusals=store.refusals.at[joint].set(refusals),
            probe=jnp.where(in_doubt, action ^ 1, jnp.where(sudden, second_try, -1)),
            barriers=store.barriers,
            chances=jnp.where(touched, 0, store.chances),
        )
        # A loop that runs once or never, since under `vmap` a `cond` would always draw.
        _, barriers, chances = jax.lax.while_loop(
            lambda loop: loop[0],
            lambda loop: (~loop[0], *self._draw(store, store.bumps + loop[0].astype(jnp.int32))),
            (wrong, store.barriers, store.chances),
        )
        return store._replace(barriers=barriers, chances=chances)

    def surcharge(
        self, store: Evidence, state: jax.Array, action: jax.Array, successor: jax.Array
    ) -> jax.Array:
        """For the barriers that the move ends in, and for a joint that may be dead."""
        spheres = one_at_a_time(self._spheres)(successor)
        touched = one_at_a_time(self._touch_each)(spheres, store.barriers)
        probing = self._is_here(store, state) & (store.probe >= 0)
        wariness = 1 / (1 + (store.calm.astype(float) / _CALM) ** 4)
        risk = wariness * jnp.where(touched, store.chances, 0).sum() + jnp.where(probing, _PROBE, 0)
        charge = self.bump * risk + self.joint_costs(store)[action // 2] - 1
        return jnp.where(probing & (action == store.probe), 0, charge)

    def refitted(
        self, store: Evidence, states: jax.Array, actions: jax.Array, count: jax.Array
    ) -> Evidence:
        """Saved evidence for an arm with other spheres, given the first `count` wrong moves."""
        rows = jnp.arange(_BUMPS, dtype=jnp.int32)
        latest = jnp.minimum(jnp.maximum(count - _BUMPS, 0) + rows, len(actions) - 1)
        ends = states[latest], jax.vmap(self._arm.step)(states[latest], actions[latest])
        refused = jnp.stack([jnp.moveaxis(self._spheres(end.T), -1, 0) for end in ends], axis=1)
        trail = jnp.moveaxis(self._spheres(store.poses.T), -1, 0)
        return store._replace(
            refused=jnp.where((rows < count)[:, None, None, None], refused, _FAR_AWAY),
            joints=actions[latest] // 2,
            bumps=jnp.minimum(count, _BUMPS),
            trail=jnp.where(store.moves > 0, trail, _FAR_AWAY),
        )

    def is_sure(self, store: Evidence) -> jax.Array:
        """Whether the last wrong move was a bump, and is not still to be tried again."""
        return store.probe < 2 * self._arm.joints

    def earlier_poses(self, store: Evidence, ago: jax.Array) -> jax.Array:
        """`[joints, n]`: where the arm was `ago[n]` moves before, which is known to be free."""
        ago = jnp.minimum(ago, jnp.maximum(store.moves - 1, 0))
        return store.poses[(store.moves - 1 - ago) % _POSES].T

    def risks(self, store: Evidence, states: jax.Array) -> jax.Array:
        """`[joints, B] -> [barriers, B]`: what touching each costs, where a pose does."""
        touched = self._touch(self._spheres(states), store.barriers)
        return jnp.where(touched, self.bump * store.chances[:, None], 0)

    def joint_costs(self, store: Evidence) -> jax.Array:
        """What a stride of each joint costs."""
        return 1 + self.dead_joint * jnp.square(_deadness(store))

    def _is_here(self, store: Evidence, state: jax.Array) -> jax.Array:
        latest = store.poses[(store.moves - 1) % _POSES]
        return (jnp.abs(state - latest) < self._arm.strides / 2).all()

    def _spheres(self, states: jax.Array) -> jax.Array:
        return self._collider.spheres(states)[: self._collider.moving]

    def _touch(self, spheres: jax.Array, balls: jax.Array) -> jax.Array:
        """`[spheres, 3, B]` and `[n, 4]` give `bool[n, B]`."""
        return self._touch_each(spheres, balls[..., None])

    def _touch_each(self, spheres: jax.Array, balls: jax.Array) -> jax.Array:
        """With balls `[n, 4, B]`, which may differ from pose to pose."""
        squared = sum(jnp.square(balls[None, :, k] - spheres[:, None, k]) for k in range(3))
        radii = jnp.asarray(self._collider.radii[: len(spheres), None, None], float)
        return (squared < jnp.square(balls[None, :, 3] + radii)).any(axis=0)

    def _draw(self, store: Evidence, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Barriers, and their chances, such that each bump is explained once."""
        keys = jax.random.split(jax.random.key(number), 2)
        pick, when, size = jax.random.uniform(keys[0], (3, _DRAWN))
        bump = jnp.arange(_DRAWN, dtype=jnp.int32) % jnp.clip(store.bumps, 1, _BUMPS)
        radii = jnp.asarray(self._collider.radii[: self._collider.moving], float)
        ways = store.refused[:, 1] - store.refused[:, 0]
        swept = jnp.cumsum(jnp.linalg.norm(ways, axis=-1) * radii[None], axis=1)[bump]
        sphere = (swept[:, :-1] < pick[:, None] * swept[:, -1:]).sum(axis=1)
        way, side = ways[bump, sphere], jax.random.normal(keys[1], (_DRAWN, 3))
        side = _unit(_unit(side) + _unit(way))  # a face meets what is ahead of it more often
        radius = self.barrier * 2 ** (2 * size - 1)
        centres = store.refused[bump, 0, sphere] + (0.5 + when[:, None] / 2) * way
        balls = jnp.column_stack(
            [centres + side * (0.999 * (radii[sphere] + radius))[:, None], radius]
        )

        passed = jnp.concatenate([store.trail, store.refused[:, 0]])
        touched = self._touch(
            jnp.moveaxis(jnp.concatenate([store.refused[:, 1], passed]), 0, -1), balls
        )
        explains = touched[:, :_BUMPS] | (
            bump[:, None] == jnp.arange(_BUMPS, dtype=jnp.int32)[None]
        )
        needed = 1 / jnp.square(jnp.maximum(_both_ways(store), 1))[store.joints]
        support = jnp.where(explains, needed[None], 0).sum(axis=1)
        # One obstacle behind several bumps is likelier than one for each.
        likely = jnp.where(touched[:, _BUMPS:].any(axis=1), 0, 3 ** jnp.minimum(support, 8))
        shares = jnp.where(explains, likely[:, None], 0)
        chances = (shares * (needed / (shares.sum(axis=0) + 1e-9))[None]).max(axis=1)
        total = jnp.cumsum(chances)
        marks = total[-1] * (jnp.arange(_BARRIERS, dtype=float) + 0.5) / _BARRIERS
        kept = (total[None, :-1] < marks[:, None]).sum(axis=1)
        return balls[kept], jnp.full(_BARRIERS, total[-1] / _BARRIERS)


def _both_ways(store: Evidence) -> jax.Array:
    """For each joint: its refusals, as far as they were both ways."""
    least = store.refusals.min(axis=1)
    return jnp.minimum(store.refusals.sum(axis=1), 3 * least).astype(float)


def _deadness(store: Evidence) -> jax.Array:
    """Refusals of one way count too, when they are too many for an obstacle."""
    return jnp.clip(store.refusals.sum(axis=1) - 5, _both_ways(store), 100)


def _unit(vectors: jax.Array) -> jax.Array:
    return vectors / jnp.maximum(jnp.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)
