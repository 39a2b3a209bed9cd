"""Icy grids with a start and a goal: drawn from a seed, or read from a file."""

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MIN_DISTANCE = 10
_NEVER = 1e-15
"""The chance that a loop of fixed length is too short for an instance."""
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

    blank = ends_key, jnp.zeros((2, 2), jnp.int32)
    _, (start, goal) = _repeat(too_close, draw_ends, blank, _chance_too_close(size), 1)
    line = jnp.arange(size, dtype=jnp.int32)

    def add_stair(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        key, here, lowest, highest = carry
        key, draw = jax.random.split(key)
        coin, fraction = jax.random.uniform(draw, (2,), jnp.float32)
        stride = 1 + (fraction * (goal - here).astype(jnp.float32)).astype(jnp.int32)
        there = jnp.where(jnp.array([coin < 0.5, coin >= 0.5]), here + stride, here)
        there = jnp.minimum(there, goal)
        crossed = (here[0] <= line) & (line <= there[0])
        lowest = jnp.where(crossed, jnp.minimum(lowest, here[1]), lowest)
        return key, there, lowest, jnp.where(crossed, there[1], highest)

    # The staircase is a range of y for each x. A toss takes a quarter off the expected distance.
    none = stairs_key, start, jnp.full_like(line, size), jnp.full_like(line, -1)
    *_, lowest, highest = _repeat(lambda c: (c[1] != goal).any(), add_stair, none, 0.75, 2 * size)
    stairs = (lowest[:, None] <= line[None]) & (line[None] <= highest[:, None])
    cells = jax.random.uniform(ice_key, (size, size), jnp.float32) < ice
    return Instance(cells & ~stairs, start, goal)


def _chance_too_close(size: int) -> float:
    gaps = range(1, min(size, MIN_DISTANCE))
    chance = {gap: 2 * (size - gap) / size**2 for gap in gaps}
    near = sum(chance[x] * chance[y] for x in gaps for y in gaps if x + y < MIN_DISTANCE)
    return 1 - (1 - 1 / size) ** 2 + near


def _repeat(
    unfinished: Callable[[Any], jax.Array],
    body: Callable[[Any], Any],
    carry: Any,
    rate: float,
    scale: float,
) -> Any:
    """A while loop whose chance to outlast n turns is at most `scale * rate**n`.

    An accelerator takes a fixed number of turns, so that starting trials never makes the host wait.
    """
    if jax.default_backend() == "cpu":
        return jax.lax.while_loop(unfinished, body, carry)

    def turn(_: jax.Array, carry: Any) -> Any:
        return jax.tree.map(
            functools.partial(jax.lax.select, unfinished(carry)), body(carry), carry
        )

    return jax.lax.fori_loop(0, math.ceil(math.log(_NEVER / scale, rate)), turn, carry)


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
