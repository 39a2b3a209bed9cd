"""Where to push a body so that it moves and turns towards a pose. It only guides the search."""

import dataclasses

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cmax_domains._fields import Field
from cmax_domains._robots import solids
from cmax_domains.scene.sizes import Sizes, is_solid

_CONTACTS, _NODES = 32, 48
_THROUGH = 8.0  # the price of a metre inside the body
_PROGRESS = 6.0
"""The metres that a pusher travels for each metre of error, since it has to change sides."""
_AIM = 8.0
"""In the body's radii, the price of pushing at right angles to what is wanted: over a way round."""


@dataclasses.dataclass(frozen=True, eq=False)
class Pushes:
    """Places round a body, in a level frame at its point that turns with its yaw."""

    field: Field
    ways: np.ndarray  # [contacts, nodes, nodes]: the pusher's way to each, round the body
    twists: np.ndarray  # [contacts, 3]: where a push there takes x, y and `radius` times the yaw
    radius: float

    @staticmethod
    def of(sizes: Sizes) -> "Pushes":
        """Takes each push to be slow, and square on to the body's outline."""
        assert sizes.pusher is not None
        (scene, body, _, _, radius), clearance = sizes.target, sizes.pusher.inner
        data = mujoco.MjData(scene)
        data.qpos = sizes.resting
        mujoco.mj_kinematics(scene, data)
        mujoco.mj_comPos(scene, data)
        (here,), (x, y) = sizes.target.at(sizes.resting[None]), data.xmat[body][[0, 3]]
        frame = np.array([[x, y, 0], [-y, x, 0]]) / np.hypot(x, y)
        centre = data.subtree_com[weld := scene.body_weldid[body]]
        geoms = np.flatnonzero(is_solid(scene) & (scene.body_weldid[scene.geom_bodyid] == weld))
        corners = np.vstack([solids.polytope(scene, data, geom) for geom in geoms])
        half = np.abs((corners - here) @ frame.T).max() + clearance + 2 * sizes.travel
        field = Field(np.full(2, -half), 2 * half / (_NODES - 1), np.ones((_NODES, _NODES)))
        nodes = field.nodes.reshape(2, -1).T
        points = nodes @ frame + [*here[:2], centre[2]]
        sides = {geom: solids.faces(scene, geom) for geom in geoms.tolist()}
        gaps = np.min([solids.heights(data, *each, points) for each in sides.items()], axis=0)

        rim = np.flatnonzero(np.abs(gaps - clearance) <= field.spacing / 2)
        rim = rim[_spread(nodes[rim])]
        inwards = -np.array(np.gradient(gaps.reshape(_NODES, _NODES))).reshape(2, -1).T[rim]
        # With even friction under it, a body turns by the torque over its gyration squared.
        arms, middle = nodes - frame @ (centre - here), frame @ (centre - here)
        gyration = np.square(arms[gaps <= max(0, gaps.min())]).sum(axis=1).mean() + field.spacing**2
        spins = (arms[rim, 0] * inwards[:, 1] - arms[rim, 1] * inwards[:, 0]) / gyration
        twists = np.column_stack(
            [inwards + np.outer(spins, [middle[1], -middle[0]]), radius * spins]
        )
        twists /= np.maximum(np.linalg.norm(twists, axis=1, keepdims=True), 1e-12)

        inside = (gaps < max(0, clearance - field.spacing)).reshape(_NODES, _NODES)
        field = dataclasses.replace(field, prices=np.where(inside, _THROUGH, 1))
        none = jnp.full((2, 1), jnp.inf)

        ways = jax.jit(jax.vmap(lambda at: field.distances(at, none, 1, 0)))(nodes[rim])
        return Pushes(field, np.asarray(ways), twists, radius)

    def metres_to_go(
        self, facing: jax.Array, shift: jax.Array, turn: jax.Array, offset: jax.Array
    ) -> jax.Array:
        """Those of a pusher at `offset` from a body that has to move by `shift` and `turn`."""

        def own(vector: jax.Array) -> jax.Array:
            (cos, sin), (x, y) = facing[:2], vector[:2]
            return jnp.stack([cos * x + sin * y, cos * y - sin * x])

        error = jnp.append(own(shift), self.radius * turn)
        size = jnp.linalg.norm(error)
        aims = 1 - (self.twists * error).sum(axis=1) / jnp.maximum(size, 1e-9)
        ways = jax.vmap(self.field.read, (0, None))(jnp.asarray(self.ways, float), own(offset))
        return _PROGRESS * size + (jnp.hypot(ways, offset[2]) + _AIM * self.radius * aims).min()


def _spread(points: np.ndarray) -> list[int]:
    """Some of them, each as far as can be from those before."""
    chosen, apart = [], np.full(len(points), np.inf)
    for _ in range(_CONTACTS):
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen
