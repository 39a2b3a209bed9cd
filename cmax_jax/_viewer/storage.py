"""A run's `view/` folder: one trial as shapes, and copies of the files that replay any other."""

import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from cmax_jax._files import write_atomically
from cmax_jax._viewer.copies import names_for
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
    named = {option: found for option, value in options.items() if (found := _paths_in(value))}
    chosen = [path for paths in named.values() for path in paths]
    meshes = [shape.mesh for shape in film.shapes if isinstance(shape.mesh, Path)]
    flags = repr([value for option, value in options.items() if option not in named])
    copies = names_for(chosen, [*map(Path, files), *meshes], flags)
    for path, name in copies.items():
        copy = folder / _COPIES / name
        (copy if path.is_dir() else copy.parent).mkdir(parents=True, exist_ok=True)
        if path.is_file() and not (copy.exists() and copy.samefile(path)):
            shutil.copyfile(path, copy)
    paths: dict[str, Any] = {}
    for option, originals in named.items():
        names = [copies[path].as_posix() for path in originals]
        paths[option] = names[0] if isinstance(options[option], Path) else names
    arrays, shapes = dict[str, np.ndarray](), []
    for number, shape in enumerate(film.shapes):
        arrays |= {f"{number}.{name}": getattr(shape, name) for name in _COLUMNS}
        if isinstance(shape.mesh, np.ndarray):
            arrays[f"{number}.triangles"] = shape.mesh
        file_name = copies[shape.mesh].as_posix() if isinstance(shape.mesh, Path) else None
        solid = shape.mesh if isinstance(shape.mesh, str) else None
        shapes.append({"role": shape.role, "solid": solid, "file": file_name})
    head = {"format": FORMAT, "seed": seed, "title": film.title, "moves": film.moves}
    metadata = {"view": json.dumps(head | {"shapes": shapes, "paths": paths})}
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    (folder / _FILM).parent.mkdir(exist_ok=True)
    write_atomically(folder / _FILM, safetensors.numpy.save(arrays, metadata))


def _paths_in(value: Any) -> list[Path]:
    values = value if isinstance(value, tuple | list) else [value]
    return [*values] if all(isinstance(each, Path) for each in values) else []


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
