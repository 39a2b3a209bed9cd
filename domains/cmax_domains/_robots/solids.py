"""A geom as a convex polytope that contains it, or as a rounded box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cmax_domains._robots.meshes import hull

PLANE, SPHERE, CAPSULE, ELLIPSOID, CYLINDER, BOX, MESH = (
    int(getattr(mujoco.mjtGeom, f"mjGEOM_{name}"))
    for name in ("PLANE", "SPHERE", "CAPSULE", "ELLIPSOID", "CYLINDER", "BOX", "MESH")
)
HEIGHT_FIELD = int(mujoco.mjtGeom.mjGEOM_HFIELD)
CORNERS = 2.0 * np.indices((2, 2, 2)).reshape(3, -1).T - 1


class Blocks(NamedTuple):
    """Boxes, each widened by a disc about its z axis and then by a ball.

    That is exact for a box, a cylinder, a capsule, a sphere and a plane.
    """

    centres: Any  # [n, 3]
    axes: Any  # [n, 3, 3]: a block's own are the columns
    below: Any  # [n, 3]: how far the box reaches against each axis
    above: Any  # [n, 3]
    discs: Any  # [n]
    balls: Any  # [n]

    @staticmethod
    def of(model: mujoco.MjModel, data: mujoco.MjData, geoms: list[int]) -> "Blocks":
        """The geoms where they stand. Any other kind becomes its bounding box."""
        kinds, sizes = model.geom_type[geoms], model.geom_size[geoms]
        middles, halves = model.geom_aabb[geoms, :3].copy(), model.geom_aabb[geoms, 3:].copy()
        for kind, size, middle, half in zip(kinds, sizes, middles, halves, strict=True):
            if kind in (SPHERE, CAPSULE, CYLINDER):
                half[:] = 0, 0, size[1] * (kind != SPHERE)
            elif kind == PLANE:
                middle[:], half[:] = 0, np.inf
        above = halves + middles
        above[kinds == PLANE, 2] = 0
        return Blocks(
            data.geom_xpos[geoms],
            data.geom_xmat[geoms].reshape(-1, 3, 3),
            halves - middles,
            above,
            np.where(kinds == CYLINDER, sizes[:, 0], 0),
            np.where(np.isin(kinds, (SPHERE, CAPSULE)), sizes[:, 0], 0),
        )

    @staticmethod
    def upright(boxes: jax.Array) -> "Blocks":
        """From `[n, 2, 3]`: centres and half-sizes along the world's axes."""
        none, axes = jnp.zeros(len(boxes)), jnp.tile(jnp.eye(3), (len(boxes), 1, 1))
        return Blocks(boxes[:, 0], axes, boxes[:, 1], boxes[:, 1], none, none)

    def local(self, points: Any) -> list[Any]:
        """The coordinates in block i of `points[i, 3, B]`."""
        offsets = [points[:, k] - self.centres[:, k, None] for k in range(3)]
        return [
            sum(self.axes[:, k, axis, None] * offsets[k] for k in range(3)) for axis in range(3)
        ]

    def outwards(self, local: list[jax.Array]) -> list[jax.Array]:
        """From the nearest point of each block, less its ball, to a point in its coordinates."""
        x, y, z = (
            point - jnp.clip(point, -self.below[:, k, None], self.above[:, k, None])
            for k, point in enumerate(local)
        )
        if isinstance(self.discs, np.ndarray) and not self.discs.any():
            return [x, y, z]
        left = jnp.maximum(0, 1 - self.discs[:, None] / jnp.maximum(jnp.hypot(x, y), 1e-12))
        return [left * x, left * y, z]

    def distances(self, points: Any) -> jax.Array:
        """From block i to `points[i, 3, B]`. Inside, it goes no lower than minus the ball."""
        return (
            jnp.sqrt(sum(map(jnp.square, self.outwards(self.local(points))))) - self.balls[:, None]
        )

    def gaps_to(self, row: int, points: np.ndarray) -> np.ndarray:
        """`distances` from one block to all of `points[n, 3, B]`, without compiling anything."""
        local = np.einsum("nkb,ka->nba", points - self.centres[row, :, None], self.axes[row])
        away = local - local.clip(-self.below[row], self.above[row])
        sideways = np.maximum(0, np.hypot(away[..., 0], away[..., 1]) - self.discs[row])
        return np.hypot(sideways, away[..., 2]) - self.balls[row]

    def seen_from(self, origin: np.ndarray) -> "Blocks":
        """With that point as the origin. A plane is then given by its point that is nearest."""
        centres, normals = self.centres - origin, self.axes[:, :, 2]
        nearest = normals * (centres * normals).sum(axis=1, keepdims=True)
        return self._replace(centres=np.where(np.isinf(self.below[:, :1]), nearest, centres))

    def take(self, rows: Any) -> "Blocks":
        """Some of them."""
        return Blocks(*(column[rows] for column in self))


def polytope(model: mujoco.MjModel, data: mujoco.MjData, geom: Any) -> np.ndarray:
    """The vertices of a convex polytope round a geom, where it stands."""
    return data.geom_xpos[geom] + own_polytope(model, geom) @ data.geom_xmat[geom].reshape(3, 3).T


def own_polytope(model: mujoco.MjModel, geom: Any) -> np.ndarray:
    kind, size = model.geom_type[geom], model.geom_size[geom]
    if kind == MESH:
        first, count = model.mesh_vertadr[mesh := model.geom_dataid[geom]], model.mesh_vertnum[mesh]
        found = hull(model.mesh_vert[first : first + count].astype(float))
        points = found.points[found.vertices]
    elif kind in (SPHERE, ELLIPSOID):
        points = unit_ball() * (size[0] if kind == SPHERE else size)
    elif kind in (CAPSULE, CYLINDER):
        angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) / np.cos(np.pi / 24)
        end = size[0] * (unit_ball() if kind == CAPSULE else ring)
        points = np.vstack([end + side * np.array([0, 0, size[1]]) for side in (-1, 1)])
    else:
        points = model.geom_aabb[geom, :3] + CORNERS * model.geom_aabb[geom, 3:]
    return points


def faces(model: mujoco.MjModel, geom: int, roughly: bool = False) -> np.ndarray:
    """`[n, 4]`: the outward normals and offsets of planes round a geom, in its own frame.

    A fine mesh has thousands of them, unless `roughly` is enough.
    """
    if model.geom_type[geom] == PLANE:
        return np.array([[0.0, 0, 1, 0]])
    corners = own_polytope(model, geom)
    if not roughly:
        return hull(corners).equations
    normals = np.vstack([np.eye(3), -np.eye(3), unit_ball()])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.column_stack([normals, -(corners @ normals.T).max(axis=0)])


def heights(data: mujoco.MjData, geom: int, planes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far `points[n, 3]` are outside a geom's `faces`. Inside, it is minus their depth."""
    local = (points - data.geom_xpos[geom]) @ data.geom_xmat[geom].reshape(3, 3)
    return (local @ planes[:, :3].T + planes[:, 3]).max(axis=1)


def unit_ball() -> np.ndarray:
    """The vertices of a polytope that just contains it."""
    heights, angles = np.linspace(-1, 1, 122)[1:-1], np.pi * (3 - np.sqrt(5)) * np.arange(120)
    widths = np.sqrt(1 - heights**2)
    points = np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])
    return points / -hull(points).equations[:, 3].max()


def drawn(
    model: mujoco.MjModel, data: mujoco.MjData, geom: Any, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """`polytope`, kept within a picture's corners. A plane becomes a patch across it."""
    if model.geom_type[geom] != PLANE:
        return polytope(model, data, geom).clip(low, high)
    corners = (low + high) / 2 + CORNERS * (high - low) / 2
    normal = data.geom_xmat[geom].reshape(3, 3)[:, 2]
    return corners - np.outer((corners - data.geom_xpos[geom]) @ normal, normal)
