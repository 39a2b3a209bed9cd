"""ROS occupancy maps: a YAML file that names an image."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from jax.typing import ArrayLike
from PIL import Image

from cmax_domains._text import read_text
from cmax_domains.maps.files import LAND, MAX_SIDE, WALL

_MAX_YAML_BYTES = 2**16
_UNKNOWN = 50 / 255
"""How occupied the grey is in which ROS's map savers paint unknown space, shade 205."""


class OccupancyMap(NamedTuple):
    """Cell (0, 0) is the image's top left pixel. What is unknown is a wall."""

    terrain: np.ndarray
    image: Path
    resolution: float
    origin: tuple[float, ...]  # x, y and yaw of the bottom left corner
    see_through: np.ndarray  # the cells that only the image's alpha channel makes walls

    def cell(self, point: tuple[float, float]) -> tuple[int, int]:
        """The one that has a point of the map's frame, in metres."""
        x, y, yaw = self.origin
        local = (
            complex(point[0] - x, point[1] - y)
            * complex(math.cos(yaw), -math.sin(yaw))
            / self.resolution
        )
        column, rise = (math.floor(cells + 1e-9) for cells in (local.real, local.imag))
        return column, self.terrain.shape[1] - 1 - rise

    def point(self, cell: ArrayLike) -> np.ndarray:
        """The centre of a cell in the map's frame, to a nanometre."""
        (column, row), (x, y, yaw) = np.asarray(cell).tolist(), self.origin
        local = complex(column + 0.5, self.terrain.shape[1] - row - 0.5) * self.resolution
        turned = local * complex(math.cos(yaw), math.sin(yaw))
        return np.round([x + turned.real, y + turned.imag], 9)


def read_occupancy(path: Path) -> OccupancyMap:
    """As ROS's map server reads it."""
    try:
        entries = yaml.safe_load(read_text(path, _MAX_YAML_BYTES).replace("\t", " "))
    except (RecursionError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error
    entries = (
        {str(key).lower(): value for key, value in entries.items()}
        if isinstance(entries, dict)
        else {}
    )
    if missing := [key for key in ("image", "resolution", "free_thresh") if key not in entries]:
        raise ValueError(f"{path}: an occupancy map needs {missing[0]!r}")
    try:
        resolution, free, negate = (
            float(entries.get(key, 0)) for key in ("resolution", "free_thresh", "negate")
        )
        origin = tuple(map(float, entries.get("origin", (0, 0, 0))))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{path}: resolution, origin, negate and free_thresh must be numbers"
        ) from error
    if not 0 < resolution < math.inf:
        raise ValueError(f"{path}: it needs a positive resolution, in metres, got {resolution}")
    if not 0 <= free <= 1:
        raise ValueError(f"{path}: free_thresh must be from 0 to 1, got {free}")
    if len(origin) != 3:
        raise ValueError(f"{path}: origin must be three numbers (x, y and yaw), got {len(origin)}")
    for name, value in zip(("x", "y", "yaw"), origin, strict=True):
        if not math.isfinite(value):
            raise ValueError(
                f"{path}: the {name} of its origin is {str(value).replace('nan', 'NaN')}, so the "
                "map has no place in its frame. Write the true value there, which is often 0"
            )
    if (mode := str(entries.get("mode", "trinary")).lower()) not in ("trinary", "scale", "raw"):
        raise ValueError(f"{path}: mode must be trinary, scale or raw, got {mode!r}")
    image = path.parent / str(entries["image"]).replace("\\", "/")
    if not image.is_file():  # savers write an absolute path, and maps are then moved
        image = path.parent / image.name
    shade, opaque = _pixels(image, path)
    occupied = shade * 255 / 100 if mode == "raw" else shade if negate else 1 - shade
    is_free, see_through = opaque & (occupied < free), ~opaque & (occupied < free)
    if see_through.any():
        cause = (
            f"{path}: the alpha channel of {image.name} makes {see_through.sum()} free pixel(s) "
            "transparent, which counts as unknown and so as a wall. If they are meant to be free, "
            "save the image without an alpha channel"
        )
        if not is_free.any():
            raise ValueError(cause)
        if mode != "scale":  # in that mode, transparency is the way to write "unknown"
            warnings.warn(cause, stacklevel=2)
    if mode != "raw" and (grey := (is_free & np.isclose(occupied, _UNKNOWN)).sum()):
        warnings.warn(
            f"{path}: with free_thresh {free:g}, the {grey} pixel(s) in the grey that ROS uses for "
            "unknown space count as free, as they do in Nav2. To keep the robot out of them, set "
            "free_thresh to 0.196",
            stacklevel=2,
        )
    terrain = np.where(is_free, LAND, WALL).astype(np.uint8).T
    return OccupancyMap(terrain, image, resolution, origin, see_through.T)


def _pixels(image: Path, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The shade of each from 0 to 1, and whether it is opaque."""
    try:
        with Image.open(image) as opened:
            if max(opened.size) > MAX_SIDE:
                raise ValueError(f"a side must be at most {MAX_SIDE}, found {max(opened.size)}")
            if opened.mode.startswith("I"):
                return np.array(opened) / 65535, np.array(True)
            pixels = np.array(opened.convert("RGBA"))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path}: cannot read its image {image}: {error}") from error
    return pixels[..., :3].mean(axis=-1) / 255, pixels[..., 3] == 255
