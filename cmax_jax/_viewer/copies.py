"""Names for the copies of a run's files, under which they still find each other.

The folders keep their nesting, so relative paths still work. Those that only lead to the files,
such as a user's home, lose their names.
"""

import functools
import itertools
import os
import re
from collections.abc import Collection
from pathlib import Path

_MOST_READ = 2**22
"""Bytes of each file that are searched for names. Only a mesh or a map is longer."""


def names_for(chosen: Collection[Path], others: Collection[Path], flags: str) -> dict[Path, Path]:
    """A relative path for each of those that the user chose, and of the others that they led to.

    A folder keeps its name if a file or a flag may refer to it by that name, as to a package.
    """
    whole = {path: Path(os.path.abspath(path)) for path in (*chosen, *others)}
    text = b"\n".join([os.fsencode(flags), *map(_text_of, {*whole.values()})])
    home = Path(os.path.expanduser("~"))
    starts = {whole[path] if path.is_dir() else whole[path].parent for path in chosen}
    starts = {folder for folder in starts if len(folder.parts) > 2}
    leading = {*Path(__file__).parents, *(f for path in chosen for f in whole[path].parents)}

    @functools.cache
    def keeps_name(folder: Path) -> bool:
        if home.is_relative_to(folder) or folder == folder.parent:
            return False
        if starts & {*folder.parents} or _mentions(text, folder):
            return True
        # A template may put together the names of what lies inside a folder that it mentions.
        return len(folder.parts) > 3 and folder.parent not in leading and keeps_name(folder.parent)

    routes = {path: [*reversed(full.parents), full] for path, full in whole.items()}
    folders = sorted({step for route in routes.values() for step in route if step.is_dir()})
    nameless = [folder for folder in folders if not keeps_name(folder)]
    # The nameless folders that all the paths begin with are left out.
    levels = zip(nameless, *routes.values(), strict=False)
    shared = len([*itertools.takewhile(lambda level: len({*level}) == 1, levels)])
    numbers = {folder: f"folder-{n}" for n, folder in enumerate(nameless[shared:], 1)}
    return {
        path: Path(*(numbers.get(step, step.name) for step in route[shared:]))
        for path, route in routes.items()
    }


def _text_of(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_MOST_READ)


def _mentions(text: bytes, folder: Path) -> bool:
    """A full path does not count, since it leads to the original and never to a copy."""
    name = re.escape(os.fsencode(folder.name))
    full = re.escape(os.fsencode(folder.as_posix()))
    return bool(re.search(name + rb"(?![\w-])(?<![\w-]%b)(?<!%b)" % (name, full), text))
