"""Distances between a robot's true shapes, measured by MuJoCo on the host."""

import dataclasses
from collections.abc import Sequence

import mujoco
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.chain import Chain

Pair = tuple[int, int]
"""Two shapes, by their numbers in a `Gauge`."""
HULL_ADVICE = "A mesh counts as its convex hull, so a hollow shape such as a bowl is solid."


@dataclasses.dataclass(frozen=True, eq=False)
class Gauge:
    """Its shapes are the chain's geoms, under their own numbers, and then pieces of them."""

    chain: Chain
    model: mujoco.MjModel
    geoms: np.ndarray  # int[shapes]: each one's number in `model`
    wholes: np.ndarray  # int[shapes]: the chain's geom that it is, or is a piece of

    @staticmethod
    def of(chain: Chain, pieces: Sequence[tuple[int, np.ndarray]] = ()) -> "Gauge":
        """A piece is a geom's number, with the vertices of some of that geom, at rest."""
        wholes = np.array([*range(chain.model.ngeom), *(geom for geom, _ in pieces)], int)
        if not pieces:
            return Gauge(chain, chain.model, wholes, wholes)
        spec, rest = chain.described.spec.copy(), chain.at_rest()
        shapes = list(spec.geoms)
        for geom, vertices in pieces:
            body = chain.model.geom_bodyid[geom]
            local = (vertices - rest.xpos[body]) @ rest.xmat[body].reshape(3, 3)
            mesh = spec.add_mesh(name=f"piece {len(shapes)}", uservert=local.ravel())
            shapes.append(shapes[geom].parent.add_geom(type=mujoco.mjtGeom.mjGEOM_MESH))
            shapes[-1].meshname, shapes[-1].contype = mesh.name, 1
            shapes[-1].pos, shapes[-1].quat = [0, 0, 0], [1, 0, 0, 0]  # whatever the defaults are
        model = spec.compile()
        return Gauge(chain, model, np.array([shape.id for shape in shapes]), wholes)

    def gaps(self, pairs: Sequence[Pair], poses: np.ndarray, most: float) -> np.ndarray:
        """`[pairs, poses]`, for `poses[n, joints]`. Negative in an overlap, and at most `most`."""
        model, data = self.model, mujoco.MjData(self.model)
        geoms, gaps = self.geoms[np.array(pairs, int).reshape(-1, 2)].tolist(), []
        for data.qpos in self.chain.qpos(poses):
            mujoco.mj_kinematics(model, data)
            gaps.append([mujoco.mj_geomDistance(model, data, a, b, most, None) for a, b in geoms])
        return np.array(gaps).reshape(len(poses), len(pairs)).T

    def polytope(self, shape: int) -> np.ndarray:
        """Vertices round a shape, at rest."""
        data = mujoco.MjData(self.model)
        data.qpos[:] = self.chain.rest
        mujoco.mj_kinematics(self.model, data)
        return solids.polytope(self.model, data, self.geoms[shape])

    def name(self, *shapes: int) -> str:
        """What the file calls them: their links, or their own names if they are in no link."""
        model, geoms = self.chain.model, self.wholes[[*shapes]]
        return " and ".join(
            model.body(body).name if body else model.geom(geom).name or f"geom {geom}"
            for geom, body in zip(geoms, model.geom_bodyid[geoms], strict=True)
        )

    def advice(self, *shapes: int) -> str:
        """A sentence to add when these shapes are in the way, if one of them may be hollow."""
        meshes = self.chain.model.geom_type[self.wholes[[*shapes]]] == solids.MESH
        return f" {HULL_ADVICE}" * bool(meshes.any())
