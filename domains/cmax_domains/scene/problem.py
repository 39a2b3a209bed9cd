"""A scene as the planner has it: its lattice, its goal test, its metric and its heuristics."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains._fields import Field
from cmax_domains.scene.engines import Move, Moving
from cmax_domains.scene.points import locator
from cmax_domains.scene.pushes import Pushes
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Sizes

LATTICE = 0.1
"""The default spacing of the model's states, in strides."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A state is `qpos`. Action 2i makes a step of motion i backwards, and 2i + 1 forwards.

    A goal is x, y and z, and then the yaw if it has one.
    """

    servos: Servos
    sizes: Sizes
    mover: Callable[[int], Move]  # for so many checks of the loads
    load_checks: int  # how many the scene needs
    axes: np.ndarray  # of the grid
    robot_axes: np.ndarray
    field: Field
    pushes: Pushes | None = None  # for a pushed body that has to turn

    @property
    def shifts(self) -> jax.Array:
        """`[actions, servos]`."""
        steps = self.sizes.steps[:, None] * self.servos.motions
        return jnp.asarray(np.kron(steps, [[-1], [1]]), float)

    def bodies(self, state: jax.Array) -> jax.Array:
        """`[1 or 2, 3]`: the body, and its pusher if it has one."""
        points = filter(None, (self.sizes.target, self.sizes.pusher))
        return jnp.stack(
            [locator(point.scene, point.body, point.offset)(state) for point in points]
        )

    def marks(self, state: jax.Array) -> jax.Array:
        """The bodies, and for each heading a point that a turn takes as far as a move goes."""
        headings = filter(None, (self.sizes.yaw, self.sizes.ahead))
        noses = [each.facing(state) * (self.sizes.travel / each.turn) for each in headings]
        return jnp.vstack([self.bodies(state), *noses]) if noses else self.bodies(state)

    def apart(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The furthest that a mark, or a servo counted in metres, is from its other place."""
        joints = self.servos.joints[(self.servos.joints >= 0) & ~self.servos.rolling]
        servos = self.servos.scene.jnt_qposadr[joints]
        turned = jnp.abs(a - b)[servos] * (self.sizes.travel / self.sizes.units[servos])
        return jnp.concatenate(
            [jnp.linalg.norm(self.marks(a) - self.marks(b), axis=1), turned]
        ).max()

    def is_within(self, goal: jax.Array, state: jax.Array, lattice: float = 0.0) -> jax.Array:
        """Whether the body is at the goal, with room to spare for rounding to this lattice."""
        sizes = self.sizes

        def less_rounding(tolerance: float, move: float) -> jax.Array:
            return tolerance - jnp.minimum(lattice * move, tolerance / 2)

        away = jnp.linalg.norm(self.bodies(state)[0] - goal[:3])
        near = away <= less_rounding(sizes.tolerance, sizes.travel)
        if sizes.yaw and sizes.yaw_tolerance:
            askew = jnp.abs(_turn(sizes.yaw.facing(state), _along(goal[3])))
            near &= askew <= less_rounding(sizes.yaw_tolerance, sizes.yaw.turn)
        return near

    def model(self, lattice: float, load_checks: int) -> cx.Model:
        """A move from rest, between points of a lattice through the resting pose."""
        sizes, move = self.sizes, self.mover(load_checks)

        def snap(state: jax.Array) -> jax.Array:
            spacing = lattice * jnp.asarray(sizes.units, float)
            if base := self.servos.base:  # how far a wheel has turned changes nothing
                wheels = self.servos.scene.jnt_qposadr[base.wheels]
                state = jnp.asarray(state).at[wheels].set(sizes.resting[wheels])
            return jnp.round((state - sizes.resting) / spacing) * spacing + sizes.resting

        def step(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
            still, trims = jnp.zeros(self.servos.scene.nv, float), jnp.asarray(sizes.trims, float)
            return snap(move(Moving(snap(state), still, trims), self.shifts[action]).qpos)

        def is_goal(goal: jax.Array, state: jax.Array) -> jax.Array:
            # Were its rounding alone a goal, any move that leaves the body would seem to arrive.
            return self.is_within(goal, snap(state), lattice) & self.is_within(goal, state)

        def heuristic(goal: jax.Array, state: jax.Array) -> jax.Array:
            return self.strides_to_go(lambda at: jnp.linalg.norm(at - goal[self.axes]), goal, state)

        return cx.Model(len(self.shifts), step, is_goal, heuristic)

    def strides_to_go(
        self, distance: Callable[[jax.Array], jax.Array], goal: jax.Array, state: jax.Array
    ) -> jax.Array:
        """Those of the body down `distance`, and before that its pusher's to get behind it."""
        sizes, (body, *pushers) = self.sizes, self.bodies(state)
        if sizes.pusher is None:
            way, off_grid = distance(body[self.axes]), np.setdiff1d(self.robot_axes, self.axes)
            if len(off_grid):
                way = jnp.hypot(way, jnp.linalg.norm((body - goal)[off_grid]))
            if not (sizes.yaw or sizes.ahead):
                return way / sizes.travel
        count = len(self.axes)
        around = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]) * sizes.travel / 2
        found = jax.vmap(distance)(body[self.axes][None] + around)
        uphill = jnp.zeros(3).at[self.axes].set(found[1 : count + 1] - found[count + 1 :])
        if sizes.pusher is None:
            return way / sizes.travel + self._turns_to_go(goal, state, way, -uphill)
        free = np.isin(np.arange(3), self.robot_axes)
        uphill, offset = _direction(uphill * free), (pushers[0] - body) * free
        if self.pushes and sizes.yaw:
            facing = sizes.yaw.facing(state)
            turn, shift = _turn(facing, _along(goal[3])), -uphill * found[0]
            return self.pushes.metres_to_go(facing, shift, turn, offset) / sizes.travel
        stand_off = sizes.target.outer + sizes.pusher.inner
        # Round the body, and not through it.
        angle = jnp.arccos(jnp.clip((_direction(offset) * uphill).sum(), -1, 1))
        approach = jnp.maximum(jnp.linalg.norm(offset) - stand_off, 0) + stand_off * angle
        return (found[0] + approach) / sizes.travel

    def _turns_to_go(
        self, goal: jax.Array, state: jax.Array, way: jax.Array, downhill: jax.Array
    ) -> jax.Array:
        """The moves that turn a driven body to its yaw. Wheels must first face along their way."""
        yaw, ahead, sizes = self.sizes.yaw, self.sizes.ahead, self.sizes
        last = _turn(yaw.facing(state), _along(goal[3])) if yaw else jnp.zeros(())
        turns = jnp.abs(last) / yaw.turn if yaw else last
        if ahead is None:
            return turns
        facing = ahead.facing(state)
        first = jnp.stack([_turn(facing, downhill), _turn(-facing, downhill)])  # it can reverse
        by_way = jnp.abs(first) / ahead.turn
        if yaw:
            by_way += jnp.abs((last - first + jnp.pi) % (2 * jnp.pi) - jnp.pi) / yaw.turn
        # Near the goal, the way to it stops mattering.
        return turns + jnp.clip(2 * way / sizes.tolerance - 1, 0, 1) * (by_way.min() - turns)


def _along(yaw: jax.Array) -> jax.Array:
    return jnp.stack([jnp.cos(yaw), jnp.sin(yaw)])


def _turn(a: jax.Array, b: jax.Array) -> jax.Array:
    """The angle from one direction to another, seen from above."""
    return jnp.arctan2(a[0] * b[1] - a[1] * b[0], a[0] * b[0] + a[1] * b[1])


def _direction(vector: jax.Array) -> jax.Array:
    return vector / jnp.maximum(jnp.linalg.norm(vector), 1e-9)
