"""The families of maps on which settings are chosen."""

from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import minimum_spanning_tree

KINDS = "caves", "noise", "blocks", "rooms", "dungeon", "city", "halls"
_ROOM = 12


def write_map(folder: Path, kind: str, seed: int, side: int = 72) -> tuple[Path, Path]:
    """A map, and a scenario of 40 problems within its largest region."""
    random, walls = np.random.default_rng(seed), np.zeros((side, side), bool)
    if kind == "caves":
        walls = ndimage.gaussian_filter(random.normal(size=walls.shape), 2.5) > 0.03
    elif kind == "noise":
        walls = random.random(walls.shape) < 0.22
    elif kind == "blocks":
        for _ in range(side**2 // 115):
            (x, y), (width, height) = random.integers(0, side, 2), random.integers(2, 12, 2)
            walls[x : x + width, y : y + height] = True
    elif kind == "city":
        points = np.tensordot([1, 1j], np.indices(walls.shape), 1)
        for _ in range(26):
            centre, halves = random.uniform(0, side, 2) @ [1, 1j], random.uniform(0.03, 0.11, 2)
            local = (points - centre) * np.exp(1j * random.uniform(0, np.pi)) / side
            walls |= (abs(local.real) < halves[0]) & (abs(local.imag) < halves[1])
    elif kind == "halls":
        walls = _halls(random, side)
    elif kind == "dungeon":
        walls[:], (x, y) = True, random.integers(8, side - 8, 2)
        for _ in range(side // 6):
            (a, b), (width, height) = random.integers(8, side - 8, 2), random.integers(3, 8, 2)
            walls[a - width : a + width, b - height : b + height] = False
            walls[min(x, a) : max(x, a) + 3, y : y + 3] = False
            walls[a : a + 3, min(y, b) : max(y, b) + 3] = False
            x, y = a, b
    else:
        walls[::_ROOM] = walls[:, ::_ROOM] = True
        for wall, room, turned in np.ndindex(side // _ROOM - 1, side // _ROOM, 2):
            if random.random() < 0.7:
                door = _ROOM * room + random.integers(1, 10)
                line = (walls.T if turned else walls)[_ROOM * (wall + 1)]
                line[door : door + random.integers(1, 4)] = False
    regions = ndimage.label(~walls)[0]
    cells = np.argwhere(regions == np.bincount(regions[regions > 0]).argmax())
    problems = np.hstack([*cells[random.integers(len(cells), size=(2, 40))]])
    rows = "\n".join(map("".join, np.where(walls.T, "@", ".")))
    grid, scenario = folder / f"{kind}.map", folder / f"{kind}.scen"
    grid.write_text(f"type octile\nheight {side}\nwidth {side}\nmap\n{rows}\n")
    lines = (f"0 {grid.name} {side} {side} {' '.join(map(str, ends))} 0\n" for ends in problems)
    scenario.write_text("version 1\n" + "".join(lines))
    return grid, scenario


def _halls(random: np.random.Generator, side: int) -> np.ndarray:
    """Rooms within thick walls, joined as a tree with a few loops, so that detours are long."""
    walls, count = np.ones((side, side), bool), side // _ROOM
    middles = _ROOM * np.indices((count, count)).reshape(2, -1).T + _ROOM // 2
    for x, y in middles:
        left, right, above, below = random.integers(2, _ROOM // 2, 4)
        walls[x - left : x + right, y - above : y + below] = False
    beside = np.triu(abs(middles[:, None] - middles).sum(axis=2) == _ROOM)
    tree = minimum_spanning_tree(beside * random.uniform(1, 2, beside.shape)).toarray() > 0
    for a, b in np.argwhere(tree | (beside & (random.random(beside.shape) < 0.15))):
        shift, width = random.integers(-2, 0, 2), random.integers(2, 4)
        (x, y), (u, v) = middles[a] + shift, middles[b] + shift + width
        walls[x:u, y:v] = False
    return walls
