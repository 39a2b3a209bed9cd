"""A run's `view/` folder: one trial as shapes, and copies of the files that replay any other."""

import json
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from cmax_jax._files import write_atomically
from cmax_jax._viewer.shapes import Film, Shape

FORMAT = 1
_FILM, _COPIES = "view/trial.safetensors", "view/files"
_COLUMNS = "poses", "size", "since", "lasts"


class Stored(NamedTuple):
    """What `save` was given."""

    seed: int
    film: Film
    paths: dict[str, Path | tuple[Path, ...]]  # the options that named files, as the copies


def save(
    folder: Path, seed: int, film: Film, options: Mapping[str, Any], files: Iterable[Path]
) -> None:
    """Stores the film, and copies the `files` and those that the options or the shapes name."""

    def copied(path: Path) -> str:
        # Under its whole path, so that the files still find each other and their packages.
        name = Path(*Path(os.path.abspath(path)).parts[1:])
        copy = folder / _COPIES / name
        (copy if path.is_dir() else copy.parent).mkdir(parents=True, exist_ok=True)
        if path.is_file():
            shutil.copyfile(path, copy)
        return name.as_posix()

    paths: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, Path):
            paths[name] = copied(value)
        elif value and isinstance(value, tuple | list) and all(isinstance(v, Path) for v in value):
            paths[name] = [copied(each) for each in value]
    for file in dict.fromkeys(files):
        copied(Path(file))
    arrays, shapes = dict[str, np.ndarray](), []
    for number, shape in enumerate(film.shapes):
        arrays |= {f"{number}.{name}": getattr(shape, name) for name in _COLUMNS}
        if isinstance(shape.mesh, np.ndarray):
            arrays[f"{number}.triangles"] = shape.mesh
        file_name = copied(shape.mesh) if isinstance(shape.mesh, Path) else None
        solid = shape.mesh if isinstance(shape.mesh, str) else None
        shapes.append({"role": shape.role, "solid": solid, "file": file_name})
    head = {"format": FORMAT, "seed": seed, "title": film.title, "moves": film.moves}
    metadata = {"view": json.dumps(head | {"shapes": shapes, "paths": paths})}
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    (folder / _FILM).parent.mkdir(exist_ok=True)
    write_atomically(folder / _FILM, safetensors.numpy.save(arrays, metadata))


def load(folder: Path) -> Stored | None:
    """What a run stored for the viewer, if anything."""
    if not (path := folder / _FILM).exists():
        return None
    try:
        with safetensors.safe_open(path, "numpy") as file:
            head = json.loads(file.metadata()["view"])
        if (version := head["format"]) == FORMAT:
            return _stored(head, safetensors.numpy.load_file(path), folder / _COPIES)
    except (AttributeError, KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise ValueError(
            f"{path} is damaged ({error!s:.120}). Delete it, and the trial will be replayed"
        ) from error
    raise ValueError(f"{path} has format {version}; this release reads {FORMAT}")


def _stored(head: dict[str, Any], arrays: dict[str, np.ndarray], copies: Path) -> Stored:
    def copy(name: str) -> Path:
        # The folder may be a stranger's, and a page made from it may be passed on.
        if not (copies / name).resolve().is_relative_to(copies.resolve()):
            raise ValueError(f"it names {name!r}, which is outside {copies}")
        return copies / name

    shapes = [
        Shape(
            each["role"],
            each["solid"] or (copy(each["file"]) if each["file"] else arrays[f"{n}.triangles"]),
            *(arrays[f"{n}.{name}"] for name in _COLUMNS),
        )
        for n, each in enumerate(head["shapes"])
    ]
    paths = {
        option: copy(named) if isinstance(named, str) else tuple(map(copy, named))
        for option, named in head["paths"].items()
    }
    return Stored(int(head["seed"]), Film(str(head["title"]), int(head["moves"]), shapes), paths)
