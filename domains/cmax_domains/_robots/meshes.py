"""Convex hulls, which is how MuJoCo collides a mesh."""

from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull, QhullError

MAX_MESH_BYTES = 2**27
_THINNEST = 1e-5


def hull_of_file(path: Path, scale: np.ndarray) -> np.ndarray | None:
    """The vertices of a mesh's hull, or None if trimesh cannot read it."""
    import trimesh

    if path.stat().st_size > MAX_MESH_BYTES:
        raise ValueError(f"{path}: the mesh is larger than the limit of {MAX_MESH_BYTES} bytes")
    try:
        scene = trimesh.load_scene(path, process=False, skip_materials=True)
        if path.suffix.lower() == ".dae" and scene.units:  # the only format that states its unit
            scene = scene.convert_units("meters")
        points = np.array(scene.to_mesh().vertices) * scale
    except Exception:  # each of its readers has errors of its own
        return None
    if len(points) < 3 or not np.isfinite(points).all():
        return None
    found = hull(points)
    return found.points[found.vertices]


def hull(points: np.ndarray) -> ConvexHull:
    """The hull of `points[n, 3]`, which are given a little thickness if they are flat."""
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if len(points) < 4 or spread[-1] < _THINNEST:
        points = (points[:, None] + _THINNEST * np.vstack([np.eye(3), -np.eye(3)])).reshape(-1, 3)
    try:
        return ConvexHull(points)
    except QhullError:
        return ConvexHull(points, qhull_options="QJ")
