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
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Sizes

LATTICE = 0.1
"""The default spacing of the model's states, in strides."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A state is `qpos`. Action 2i moves servo i's target down by its stride, and 2i + 1 up."""

    servos: Servos
    sizes: Sizes
    mover: Callable[[int], Move]  # for so many checks of the loads
    load_checks: int  # how many the scene needs
    axes: np.ndarray  # of the grid
    robot_axes: np.ndarray
    field: Field

    @property
    def shifts(self) -> jax.Array:
        """`[actions, servos]`."""
        return jnp.asarray(np.kron(np.diag(self.sizes.strides), [[-1], [1]]), float)

    def bodies(self, state: jax.Array) -> jax.Array:
        """`[1 or 2, 3]`: the body, and its pusher if it has one."""
        points = filter(None, (self.sizes.target, self.sizes.pusher))
        return jnp.stack(
            [locator(point.scene, point.body, point.offset)(state) for point in points]
        )

    def apart(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The furthest that a body, or a servo counted in metres, is from its other place."""
        servos = self.servos.scene.jnt_qposadr[self.servos.joints[self.servos.joints >= 0]]
        turned = jnp.abs(a - b)[servos] * (self.sizes.travel / self.sizes.units[servos])
        return jnp.concatenate(
            [jnp.linalg.norm(self.bodies(a) - self.bodies(b), axis=1), turned]
        ).max()

    def model(self, lattice: float, load_checks: int) -> cx.Model:
        """A move from rest, between points of a lattice through the resting pose."""
        sizes, move = self.sizes, self.mover(load_checks)

        def snap(state: jax.Array) -> jax.Array:
            spacing = lattice * jnp.asarray(sizes.units, float)
            return jnp.round((state - sizes.resting) / spacing) * spacing + sizes.resting

        def step(params: None, state: jax.Array, action: jax.Array) -> jax.Array:
            still, trims = jnp.zeros(self.servos.scene.nv, float), jnp.asarray(sizes.trims, float)
            return snap(move(Moving(snap(state), still, trims), self.shifts[action]).qpos)

        def is_goal(goal: jax.Array, state: jax.Array) -> jax.Array:
            # Were its rounding alone a goal, any move that leaves the body would seem to arrive.
            rounding = jnp.minimum(lattice * sizes.travel, sizes.tolerance / 2)
            rounded, real = (
                jnp.linalg.norm(self.bodies(s)[0] - goal) for s in (snap(state), state)
            )
            return (rounded <= sizes.tolerance - rounding) & (real <= sizes.tolerance)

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
            return way / sizes.travel
        count = len(self.axes)
        around = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]) * sizes.travel / 2
        found = jax.vmap(distance)(body[self.axes][None] + around)
        uphill = jnp.zeros(3).at[self.axes].set(found[1 : count + 1] - found[count + 1 :])
        free = np.isin(np.arange(3), self.robot_axes)
        uphill, offset = _direction(uphill * free), (pushers[0] - body) * free
        stand_off = sizes.target.outer + sizes.pusher.inner
        # Round the body, and not through it.
        angle = jnp.arccos(jnp.clip((_direction(offset) * uphill).sum(), -1, 1))
        approach = jnp.maximum(jnp.linalg.norm(offset) - stand_off, 0) + stand_off * angle
        return (found[0] + approach) / sizes.travel


def _direction(vector: jax.Array) -> jax.Array:
    return vector / jnp.maximum(jnp.linalg.norm(vector), 1e-9)
