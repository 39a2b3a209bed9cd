"""Reads Moving AI map and scenario files. Every error names the file and the line."""

import io
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from cmax_domains._text import read_text

MAX_SIDE = 4096
MAX_FILE_BYTES = 2**26
WALL, LAND, WATER = range(3)
_TERRAINS = dict.fromkeys(".GSE", LAND) | dict.fromkeys("@OT", WALL) | {"W": WATER}


class Problem(NamedTuple):
    """A row of a scenario. Points are x, then y."""

    place: str
    map_name: str  # without its folder and its ending, in lower case
    size: tuple[int, int]
    start: tuple[int, int]
    goal: tuple[int, int]
    optimal: float


class Scenario(NamedTuple):
    """A row for each problem."""

    starts: np.ndarray  # int32[n, 2]: x, then y
    goals: np.ndarray
    optimal: np.ndarray


def read_map(path: Path) -> np.ndarray:
    """Which cells are land, as `bool[width, height]`."""
    return read_terrain(path) == LAND


def read_scenario(path: Path, passable: np.ndarray) -> Scenario:
    """The problems of a scenario, if all of them can run on this map."""
    problems = read_problems(path)
    for problem in problems:
        if reason := obstacle(problem, passable):
            raise ValueError(reason)
    return as_scenario(problems)


def as_scenario(problems: list[Problem]) -> Scenario:
    """The same, as arrays."""
    starts, goals = (
        np.clip([p[k] for p in problems], -1, MAX_SIDE).astype(np.int32) for k in (3, 4)
    )
    return Scenario(starts, goals, np.array([problem.optimal for problem in problems]))


def obstacle(problem: Problem, terrain: np.ndarray) -> str | None:
    """Why a problem cannot run on a map."""
    width, height = terrain.shape
    if problem.size != terrain.shape:
        size = f"{problem.size[0]} by {problem.size[1]}"
        return f"{problem.place}: the problem's size is {size}, the map's {width} by {height}"
    for name, (x, y) in (("start", problem.start), ("goal", problem.goal)):
        if not (0 <= x < width and 0 <= y < height):
            return f"{problem.place}: the {name} ({x}, {y}) is off the map"
        if not terrain[x, y]:
            return f"{problem.place}: the {name} ({x}, {y}) is blocked"
    return None


def bare_name(name: str) -> str:
    """What a map is called, however its file is named in a scenario."""
    return PurePosixPath(name.replace("\\", "/").strip("\"'")).name.lower().removesuffix(".map")


def read_terrain(path: Path) -> np.ndarray:
    """`WALL`, `LAND` or `WATER` for each cell, as `uint8[width, height]`."""
    lines = _lines(path)
    header: dict[str, int] = {}
    number = 1
    for number, line in lines:
        name, *values = line.lower().split()
        if name == "map" and not values:
            break
        if name == "type" and values == ["octile"]:
            continue
        if name not in ("height", "width") or len(values) != 1 or name in header:
            expected = "'type octile', 'height N', 'width N' or 'map'"
            raise _error(path, number, f"expected {expected}, found {_quoted(line)}")
        header[name] = _integer(path, number, name, values[0])
        if not 1 <= header[name] <= MAX_SIDE:
            raise _error(path, number, f"{name} must be from 1 to {MAX_SIDE}, found {values[0]}")
    else:
        raise _error(path, number, "the file ends before the line 'map'")
    if missing := [name for name in ("height", "width") if name not in header]:
        raise _error(path, number, f"the header gives no {missing[0]}")

    height, width = header["height"], header["width"]
    rows, codes = list[np.ndarray](), str.maketrans(_TERRAINS)
    for number, line in lines:
        row = "".join(line.split()).upper()
        if len(rows) == height:
            raise _error(path, number, f"there are more rows than the height of {height}")
        if unknown := set(row) - set(_TERRAINS):
            raise _error(path, number, f"{min(unknown)!r} is not one of {''.join(_TERRAINS)}")
        if len(row) != width:
            raise _error(path, number, f"the row has {len(row)} cells, but the width is {width}")
        rows.append(np.frombuffer(row.translate(codes).encode(), np.uint8))
    if len(rows) < height:
        raise _error(path, number, f"the file ends after {len(rows)} of {height} rows")
    return np.stack(rows, axis=1)


def read_problems(path: Path) -> list[Problem]:
    """The rows of a scenario, as they are written."""
    lines = _lines(path)
    number, line = next(lines, (1, ""))
    if line.lower().split() not in (["version", "1"], ["version", "1.0"]):
        raise _error(path, number, f"expected 'version 1', found {_quoted(line)}")
    problems = [_problem(path, number, line) for number, line in lines]
    if not problems:
        raise _error(path, number, "the file ends before its first problem")
    return problems


def _problem(path: Path, number: int, line: str) -> Problem:
    # Where tabs part the columns, spaces may belong to the map's name.
    fields = line.split()
    columns = len([field for field in line.split("\t") if field.strip()])
    if len(fields) < 9 or (len(fields) > 9 and columns != 9 and _is_number(fields[-8])):
        raise _error(path, number, f"expected 9 columns, found {len(fields)}")
    _integer(path, number, "the bucket", fields[0])
    names = ("width", "height", "start x", "start y", "goal x", "goal y")
    a, b, c, d, e, f = (
        _integer(path, number, *pair) for pair in zip(names, fields[-7:-1], strict=True)
    )
    if not (_is_number(fields[-1]) and 0 <= float(fields[-1]) < math.inf):
        raise _error(path, number, f"the optimal length cannot be {_quoted(fields[-1])}")
    name = bare_name(" ".join(fields[1:-7]))
    return Problem(f"{path}:{number}", name, (a, b), (c, d), (e, f), float(fields[-1]))


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers, however the file was saved."""
    for number, line in enumerate(io.StringIO(read_text(path, MAX_FILE_BYTES)), start=1):
        if stripped := line.strip():
            yield number, stripped


def _integer(path: Path, number: int, name: str, text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise _error(
            path, number, f"{name} must be a whole number, found {_quoted(text)}"
        ) from None


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


def _error(path: Path, number: int, problem: str) -> ValueError:
    return ValueError(f"{path}:{number}: {problem}")
