"""Icy grids with a start and a goal: drawn from a seed, or read from a file."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MIN_DISTANCE = 10
_MAX_FILE_BYTES = 2**29


class Instance(NamedTuple):
    """One problem, or many along a leading axis."""

    ice: jax.Array  # bool[size, size], indexed x then y
    start: jax.Array  # int32[2]
    goal: jax.Array  # int32[2]


def generate(key: jax.Array, size: int, ice: float) -> Instance:
    """Random ice, with a monotone staircase from the start to the goal cleared."""
    ice_key, ends_key, stairs_key = jax.random.split(key, 3)

    def draw_ends(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        key, draw = jax.random.split(carry[0])
        # Sorting each coordinate leaves the accepted pairs uniform, and rejects far fewer.
        return key, jnp.sort(jax.random.randint(draw, (2, 2), 0, size, jnp.int32), axis=0)

    def too_close(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        gap = carry[1][1] - carry[1][0]
        return (gap == 0).any() | (gap.sum() < MIN_DISTANCE)

    _, (start, goal) = jax.lax.while_loop(
        too_close, draw_ends, (ends_key, jnp.zeros((2, 2), jnp.int32))
    )

    def clear_stair(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        key, here, cells = carry
        key, draw = jax.random.split(key)
        coin, fraction = jax.random.uniform(draw, (2,), jnp.float32)
        stride = 1 + (fraction * (goal - here).astype(jnp.float32)).astype(jnp.int32)
        there = jnp.where(jnp.array([coin < 0.5, coin >= 0.5]), here + stride, here)
        there = jnp.minimum(there, goal)
        line = jnp.arange(size, dtype=jnp.int32)[None]
        xs, ys = (here[:, None] <= line) & (line <= there[:, None])
        return key, there, cells & ~(xs[:, None] & ys[None])

    cells = jax.random.uniform(ice_key, (size, size), jnp.float32) < ice
    *_, cells = jax.lax.while_loop(
        lambda carry: (carry[1] != goal).any(), clear_stair, (stairs_key, start, cells)
    )
    return Instance(cells, start, goal)


def load(path: Path, ice: float, size: int) -> Instance:
    """Reads `ice_P[n, size, size]`, `start_P[n, 2]` and `goal_P[n, 2]` for P percent of ice."""
    names = [f"{field}_{round(100 * ice)}" for field in Instance._fields]
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_FILE_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_FILE_BYTES} bytes")
        with np.load(path) as arrays:
            if missing := [name for name in names if name not in arrays]:
                raise ValueError(f"it has no {missing[0]}, only {', '.join(arrays)}")
            cells, starts, goals = (arrays[name] for name in names)
    except (ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: cannot read instances: {error}") from error
    if cells.shape[1:] != (size, size) or len(cells) == 0:
        raise ValueError(f"{path}: {names[0]} has shape {cells.shape}, not (n, {size}, {size})")
    for name, ends in zip(names[1:], (starts, goals), strict=True):
        if ends.shape != (len(cells), 2) or not np.isin(ends, np.arange(size)).all():
            raise ValueError(f"{path}: {name} must hold {len(cells)} cells of the grid")
    return Instance(
        *map(jnp.asarray, (cells != 0, starts.astype(np.int32), goals.astype(np.int32)))
    )
