"""Reads Moving AI map and scenario files. Every error names the file and the line."""

import codecs
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

MAX_SIDE = 4096
MAX_FILE_BYTES = 2**26
PASSABLE, BLOCKED = ".GS", "@OTW"


class Scenario(NamedTuple):
    """A row for each problem."""

    starts: np.ndarray  # int32[n, 2]: x, then y
    goals: np.ndarray
    optimal: np.ndarray


def read_map(path: Path) -> np.ndarray:
    """Which cells are passable, as `bool[width, height]`."""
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
    rows: list[np.ndarray] = []
    for number, line in lines:
        row = "".join(line.split()).upper()
        if len(rows) == height:
            raise _error(path, number, f"there are more rows than the height of {height}")
        if unknown := set(row) - set(PASSABLE + BLOCKED):
            raise _error(path, number, f"{min(unknown)!r} is not one of {PASSABLE}{BLOCKED}")
        if len(row) != width:
            raise _error(path, number, f"the row has {len(row)} cells, but the width is {width}")
        rows.append(np.isin(np.frombuffer(row.encode(), np.uint8), list(PASSABLE.encode())))
    if len(rows) < height:
        raise _error(path, number, f"the file ends after {len(rows)} of {height} rows")
    return np.stack(rows, axis=1)


def read_scenario(path: Path, passable: np.ndarray) -> Scenario:
    """The problems of a scenario, checked against their map."""
    lines = _lines(path)
    number, line = next(lines, (1, ""))
    if line.lower().split() not in (["version", "1"], ["version", "1.0"]):
        raise _error(path, number, f"expected 'version 1', found {_quoted(line)}")
    problems = [_problem(path, number, line, passable) for number, line in lines]
    if not problems:
        raise _error(path, number, "the file ends before its first problem")
    starts, goals, optimal = zip(*problems, strict=True)
    return Scenario(np.array(starts, np.int32), np.array(goals, np.int32), np.array(optimal))


def _problem(
    path: Path, number: int, line: str, passable: np.ndarray
) -> tuple[list[int], list[int], float]:
    # Where tabs part the columns, spaces may belong to the map's name.
    fields = line.split()
    columns = len([field for field in line.split("\t") if field.strip()])
    if len(fields) < 9 or (len(fields) > 9 and columns != 9 and _is_number(fields[-8])):
        raise _error(path, number, f"expected 9 columns, found {len(fields)}")
    _integer(path, number, "the bucket", fields[0])
    names = ("width", "height", "start x", "start y", "goal x", "goal y")
    numbers = [_integer(path, number, *pair) for pair in zip(names, fields[-7:-1], strict=True)]
    width, height = passable.shape
    if numbers[:2] != [width, height]:
        size = f"{numbers[0]} by {numbers[1]}"
        raise _error(path, number, f"the problem's size is {size}, the map's {width} by {height}")
    for name, (x, y) in (("start", numbers[2:4]), ("goal", numbers[4:])):
        if not (0 <= x < width and 0 <= y < height):
            raise _error(path, number, f"the {name} ({x}, {y}) is off the map")
        if not passable[x, y]:
            raise _error(path, number, f"the {name} ({x}, {y}) is blocked")
    if not (_is_number(fields[-1]) and 0 <= float(fields[-1]) < math.inf):
        raise _error(path, number, f"the optimal length cannot be {_quoted(fields[-1])}")
    return numbers[2:4], numbers[4:], float(fields[-1])


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers, however the file was saved."""
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise ValueError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES} bytes")
    # Anything that matters is ASCII, so a name in a legacy code page can be left undecoded.
    text = io.TextIOWrapper(io.BytesIO(raw), _encoding(raw), errors="replace")
    for number, line in enumerate(text, start=1):
        if stripped := line.replace("\x1a", "").strip():
            yield number, stripped


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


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
