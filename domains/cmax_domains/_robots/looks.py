"""A robot as its file wants it shown. The planner's model has only the collision shapes."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains import _viewing
from cmax_domains._robots import mjcf, reader, urdf
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.description import STAND_IN
from cmax_domains._robots.documents import Element
from cmax_domains._robots.packages import Packages

_STICK = 0.02
"""In metres: the radius of a link that has no shape at all."""


class Look(NamedTuple):
    """A mesh, in the frame of its link."""

    mesh: Any
    pose: np.ndarray
    size: Any


class Looks:
    """Reads the robot's file again when it is first shown, but opens none of its meshes."""

    def __init__(self, path: Path, choices: reader.Choices) -> None:
        self._path, self._choices = path, choices
        self._links: dict[str, list[Look]] | None = None

    def shapes(self, chain: Chain, states: np.ndarray) -> Iterator[cx.Shape]:
        """The robot in each state. What is fixed to the world beside it counts as `told`."""
        model, bodies = chain.model, _viewing.body_poses(chain.model, chain.qpos(states))
        links, bare = self._read(), True
        for body, poses in enumerate(bodies):
            role = "robot" if model.body_weldid[body] or body in chain.bodies else "told"
            own = [
                _viewing.moving(role, mesh, poses @ pose, size)
                for mesh, pose, size in links.get(model.body(body).name, ())
            ] or [
                _viewing.geom_shape(role, model, geom, bodies)
                for geom in _viewing.visible_geoms(model, body)
            ]
            bare &= not (own and model.body_weldid[body])
            yield from own
        joints = [*bodies[chain.bodies, :, :3, 3], chain.tips(states)]
        for start, end in zip(joints, joints[1:] * bare, strict=False):
            yield _viewing.rods("robot", start, end, _STICK, since=range(len(states)), lasts=1)

    def _read(self) -> dict[str, list[Look]]:
        if self._links is None:
            self._links = {}
            # A fault in the looks, which the planner never reads, leaves the collision shapes.
            with contextlib.suppress(OSError, ValueError):
                root = reader.document(self._path, self._choices)[0]
                self._links = self._urdf(root) if root.tag == "robot" else self._mjcf(root)
        return self._links

    def _urdf(self, robot: Element) -> dict[str, list[Look]]:
        packages, spec = Packages(self._path, self._choices.packages), mujoco.MjSpec()
        found: dict[str, tuple[Any, list[Look]]] = {}
        for link, tag in itertools.product(robot.children("link"), ("visual", "collision")):
            if (name := link.attrib["name"]) not in found and link.children(tag):
                with contextlib.suppress(ValueError):
                    meshes = urdf.add_looks(
                        body := spec.worldbody.add_body(), link.children(tag), packages
                    )
                    found[name] = (
                        body,
                        [
                            Look(f, _viewing.transform(at["pos"], at["quat"]), s)
                            for f, s, at in meshes
                        ],
                    )
        model = spec.compile()
        return {
            name: meshes + [_look(model, geom) for geom in _viewing.visible_geoms(model, body.id)]
            for name, (body, meshes) in found.items()
        }

    def _mjcf(self, root: Element) -> dict[str, list[Look]]:
        spec, _, missing = mjcf.load(root, self._path, True, mjcf.KINEMATIC)
        if missing:
            return {}
        files = {}
        for mesh in spec.meshes:
            as_written = not np.any(mesh.refpos) and not np.any(mesh.refquat[1:])
            if Path(mesh.file).suffix.lower() in (".obj", ".stl") and as_written:
                files[mesh.name] = Path(mesh.file), np.array(mesh.scale)
                mesh.file, mesh.uservert, mesh.scale = "", STAND_IN, [1, 1, 1]
        for number, body in enumerate(spec.bodies):
            body.name = body.name or f"body_{number}"
        with mjcf.naming(self._path):
            model = spec.compile()

        def look(geom: int) -> Look:
            found, is_mesh = _look(model, geom), model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_MESH
            if (
                not is_mesh
                or (name := model.mesh(mesh := model.geom_dataid[geom]).name) not in files
            ):
                return found
            # MuJoCo has moved the geom to the mesh's centre of mass.
            centred = _viewing.transform(model.mesh_pos[mesh], model.mesh_quat[mesh])
            return Look(files[name][0], found.pose @ np.linalg.inv(centred), files[name][1])

        return {
            model.body(body).name: [look(geom) for geom in _viewing.visible_geoms(model, body)]
            for body in range(1, model.nbody)
        }


def _look(model: mujoco.MjModel, geom: int) -> Look:
    shape = _viewing.geom_shape("robot", model, geom, np.tile(np.eye(4), (model.nbody, 1, 1, 1)))
    return Look(shape.mesh, shape.poses[0], shape.size[0])
