"""A film's shapes in a viser scene, one frame at a time."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import trimesh
import viser
from scipy.spatial.transform import Rotation

from cmax_jax._viewer.shapes import ROLES, Film, Shape, shown_at

_BATCH = 256
"""Copies that pile up, as a path's do, are sent in batches, so that a frame changes only one."""
_GAMMA = 2.2
"""viser takes a batch's colour for linear light, where a page's is in sRGB."""
_FLAT = 0.1
"""A trial whose height is under this share of its width is seen from above."""


@dataclasses.dataclass
class _Batch:
    shape: Shape
    handle: viser.BatchedMeshHandle
    sent: bytes | None = None


class Stage:
    """Moves and scales the film to fit the first camera, be it a table or a city."""

    def __init__(self, server: viser.ViserServer) -> None:
        self._server, self._batches = server, dict[Any, _Batch]()
        self._centre, self._scale, self._made = np.zeros(3), 0.0, 0
        server.scene.configure_default_lights(cast_shadow=False)

    def load(self, film: Film) -> None:
        """Replaces the film. A mesh that the browser already has is not sent again."""
        if not self._scale:
            self._aim(film)
        earlier, self._batches = self._batches, {}
        for number, whole in enumerate(film.shapes):
            mesh = whole.mesh.tobytes() if isinstance(whole.mesh, np.ndarray) else whole.mesh
            for part, shape in enumerate(_in_batches(whole)):
                key = number, part, shape.role, mesh
                if batch := earlier.pop(key, None):
                    self._batches[key] = dataclasses.replace(batch, shape=shape)
                elif handle := self._add(shape):
                    self._batches[key] = _Batch(shape, handle)
        for batch in earlier.values():
            batch.handle.remove()

    def show(self, frame: int, roles: Collection[str] = ROLES) -> None:
        """Sends what differs from the frame before."""
        with self._server.atomic():
            for batch in self._batches.values():
                shape, handle = batch.shape, batch.handle
                rows = shown_at(shape, frame if shape.role in roles else -1)
                poses, sizes = shape.poses[rows], shape.size[rows]
                if (content := poses.tobytes() + sizes.tobytes()) == batch.sent:
                    continue
                batch.sent, handle.visible = content, bool(len(rows))
                if len(rows):
                    turns = Rotation.from_matrix(poses[:, :3, :3]).as_quat(scalar_first=True)
                    handle.batched_wxyzs = turns.astype(np.float32)
                    handle.batched_positions = self._scale * (poses[:, :3, 3] - self._centre)
                    handle.batched_scales = self._scale * sizes

    def _add(self, shape: Shape) -> viser.BatchedMeshHandle | None:
        ball = isinstance(shape.mesh, str) and shape.mesh == "ball"
        # One translucent surface can hide another, but a net of wires cannot.
        net = ball and shape.role in ("believed", "goal")
        if isinstance(shape.mesh, np.ndarray):
            vertices, corners = np.unique(shape.mesh.reshape(-1, 3), axis=0, return_inverse=True)
            faces = corners.reshape(-1, 3)
        elif (mesh := _named_mesh("net" if net else shape.mesh)) is not None:
            vertices, faces = mesh.vertices, mesh.faces
        else:
            return None
        role, self._made = ROLES[shape.role], self._made + 1
        linear = 255 * (np.frombuffer(bytes.fromhex(role.colour[1:]), np.uint8) / 255) ** _GAMMA
        return self._server.scene.add_batched_meshes_simple(
            f"/{shape.role}/{self._made}",
            np.array(vertices),
            np.array(faces),
            np.eye(1, 4),
            np.zeros((1, 3)),
            batched_scales=np.zeros((1, 3)),
            batched_colors=linear.astype(np.uint8),
            opacity=None if net or role.opacity == 1 else role.opacity,
            wireframe=net,
            flat_shading=not ball,
            side="double" if role.opacity == 1 else "front",
            lod="off",
            cast_shadow=False,
        )

    def _aim(self, film: Film) -> None:
        """At what happens, and not at the walls and floors round it."""
        acting = [s for s in film.shapes if s.role in ("robot", "object", "path", "goal")]
        points = np.vstack([np.zeros((0, 3)), *(s.poses[:, :3, 3] for s in acting or film.shapes)])
        low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 3))
        width = float(np.linalg.norm(high - low)) or 1.0
        self._centre, self._scale = ((low + high) / 2).astype(np.float32), 1 / width
        camera, flat = self._server.initial_camera, (high - low)[2] < _FLAT * width
        camera.position = (0, -0.9, 1.9) if flat else (0.2, -1.5, 0.7)
        camera.look_at, camera.fov = (0, 0, 0), 0.7


def _in_batches(shape: Shape) -> Iterator[Shape]:
    piles_up = len(shape.poses) > _BATCH and np.ptp(shape.since) and shape.lasts.max() > 1
    size = _BATCH if piles_up else max(len(shape.poses), 1)
    for first in range(0, len(shape.poses), size):
        columns = shape.poses, shape.size, shape.since, shape.lasts
        yield Shape(shape.role, shape.mesh, *(column[first : first + size] for column in columns))


@functools.cache
def _named_mesh(name: str | Path) -> Any:
    if isinstance(name, str):
        fineness = {"net": 1, "ball": 2}.get(name)
        return trimesh.creation.icosphere(fineness) if fineness else trimesh.creation.box([2] * 3)
    with contextlib.suppress(Exception):  # each of its readers has errors of its own
        scene = trimesh.load_scene(name, process=False, skip_materials=True)
        if name.suffix.lower() == ".dae" and scene.units:  # the only format that states its unit
            scene = scene.convert_units("meters")
        if len((mesh := scene.to_mesh()).faces):
            return trimesh.Trimesh(mesh.vertices, mesh.faces)  # which merges repeated vertices
    warnings.warn(f"the mesh {name} could not be read, so it is not shown", stacklevel=1)
    return None
