"""A trial as plain data: what there is to see, where, and when."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_FOR_EVER = 2**30


class Role(NamedTuple):
    """How the shapes of one kind look."""

    label: str
    colour: str
    opacity: float = 1.0


ROLES = {
    "robot": Role("Robot", "#8fa8dc"),
    "object": Role("Pushed object", "#8250df"),
    "told": Role("In the model", "#6e7781", 0.35),
    "real": Role("Really there, not in the model", "#7a5230", 0.7),
    "absent": Role("In the model, not really there", "#54aeff", 0.25),
    "believed": Role("Believed after bumps", "#ff7b1c", 0.8),
    "bump": Role("Model proved wrong", "#d1242f"),
    "path": Role("Path", "#1f5fa8"),
    "goal": Role("Goal", "#1a9f47", 0.6),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Shape:
    """Copies of one mesh for `cmax view`, each shown for a span of frames.

    Frame 0 is the start of a trial, and frame i follows its move i. Something that moves has a
    copy for each frame: give it `since=range(frames), lasts=1`. The z axis points up.

    Attributes:
        role: `robot`, `object` (what the robot pushes), `told` (in the model), `real` (there, but
            not in the model), `absent` (the opposite), `believed`, `bump`, `path` or `goal`.
        mesh: `"ball"` or `"box"`, which reach from -1 to 1; triangles as `[m, 3, 3]`; or the
            `Path` of a mesh file, which is read only when it is shown.
        poses: Where the copies are: positions `[n, 3]`, or rigid transforms `[n, 4, 4]`.
        size: Scales the mesh along its own axes. It is broadcast to `[n, 3]`.
        since: The first frame in which a copy is shown, broadcast to `[n]`.
        lasts: For how many frames it is shown, likewise. By default to the end.
    """

    role: str
    mesh: Any
    poses: Any
    size: Any = 1.0
    since: Any = 0
    lasts: Any = _FOR_EVER

    def __post_init__(self) -> None:
        if self.role not in ROLES:
            raise ValueError(f"a shape's role must be one of {', '.join(ROLES)}; got {self.role!r}")
        mesh, poses = self.mesh, np.asarray(self.poses, np.float32)
        if not isinstance(mesh, Path) and not (isinstance(mesh, str) and mesh in ("ball", "box")):
            mesh = np.asarray(() if isinstance(mesh, str) else mesh, np.float32)
            if mesh.shape[1:] != (3, 3) or not mesh.size or not np.isfinite(mesh).all():
                raise ValueError(
                    "a shape's mesh must be 'ball', 'box', a Path or finite triangles of shape "
                    f"[m, 3, 3]; got {self.mesh!r:.80}"
                )
        if poses.shape[1:] == (3,):
            poses, positions = np.tile(np.eye(4, dtype=np.float32), (len(poses), 1, 1)), poses
            poses[:, :3, 3] = positions
        if poses.shape[1:] != (4, 4):
            raise ValueError(f"a shape's poses must be [n, 3] or [n, 4, 4], got {[*poses.shape]}")
        columns = {"poses": poses}
        for name, row, dtype in (("size", (3,), "f4"), ("since", (), "i4"), ("lasts", (), "i4")):
            given, wanted = np.asarray(getattr(self, name), dtype), (len(poses), *row)
            try:
                columns[name] = np.broadcast_to(given, wanted)
            except ValueError:
                raise ValueError(
                    f"a shape's {name} must broadcast to {[*wanted]}, got {[*given.shape]}"
                ) from None
        # A trial can end in a state that is not finite.
        finite = np.isfinite(poses).all(axis=(1, 2)) & np.isfinite(columns["size"]).all(axis=1)
        object.__setattr__(self, "mesh", mesh)
        for name, column in columns.items():
            object.__setattr__(self, name, column[finite])


class Film(NamedTuple):
    """All that the viewer shows."""

    title: str
    moves: int
    shapes: Sequence[Shape]


def shown_at(shape: Shape, frame: int) -> np.ndarray:
    """The numbers of the copies that a frame shows."""
    return np.flatnonzero((shape.since <= frame) & (frame - shape.since < shape.lasts))
