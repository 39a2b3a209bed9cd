"""The families of maps on which settings are chosen."""

from pathlib import Path

import numpy as np
from scipy import ndimage

KINDS = "caves", "noise", "blocks", "rooms", "dungeon"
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
