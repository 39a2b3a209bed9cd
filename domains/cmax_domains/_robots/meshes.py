"""Convex hulls, which is how MuJoCo collides a mesh."""

import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull, QhullError

MAX_MESH_BYTES = 2**27
_THINNEST = 1e-5


def hull_of_file(path: Path, scale: np.ndarray, drop_unit: bool = False) -> np.ndarray | None:
    """The vertices of a mesh's hull, or None if trimesh cannot read it.

    A COLLADA file states a unit, which RViz applies and MoveIt drops. It is dropped here too if a
    scale is given, which is how MoveIt's users make up for it, or if `drop_unit` is set.
    """
    import trimesh

    if path.stat().st_size > MAX_MESH_BYTES:
        raise ValueError(f"{path}: the mesh is larger than the limit of {MAX_MESH_BYTES} bytes")
    try:
        scene = trimesh.load_scene(path, process=False, skip_materials=True)
        stated = scene.units if path.suffix.lower() == ".dae" else None
        unit = trimesh.units.unit_conversion(stated, "meters") if stated else 1.0
        points = np.array(scene.to_mesh().vertices) * scale
    except Exception:  # each of its readers has errors of its own
        return None
    if len(points) < 3 or not np.isfinite(points).all():
        return None
    if not np.isclose(unit, 1):
        drop_unit = drop_unit or not np.allclose(np.abs(scale), 1)
        points = points if drop_unit else points * unit
        choice = "dropped, as in MoveIt" if drop_unit else "applied, as in RViz"
        warnings.warn(
            f"{path} has a unit of {unit:g} m, which RViz applies and MoveIt drops, so the two "
            f"disagree about its size. Here it is {choice}, and the mesh measures "
            f"{' x '.join(f'{side:.3g}' for side in np.ptp(points, axis=0))} m",
            stacklevel=1,
        )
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
