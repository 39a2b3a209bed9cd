"""A run's folder: its settings, and its trials in chunks that survive an interruption."""

import contextlib
import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmax_jax._experiments import results
from cmax_jax._files import remove_partial_files, write_atomically

FORMAT = 1
_PACKAGES = ("cmax-jax", "jax", "jaxlib", "flax", "optax", "mujoco", "mujoco-mjx", "numpy")


class RunFolder:
    """Holds `run.json`, `chunks/`, and at the end `trials.csv`."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        """Refuses a folder that holds anything but a run of these settings. Writes nothing."""
        self.path, self._settings = path, json.loads(json.dumps(settings))
        self._manifest = path / "run.json"
        if path.exists() and not path.is_dir():
            raise ValueError(f"out names a file, not a folder: {path}")
        if self._manifest.exists():
            self._check_manifest()
        elif path.exists() and any(path.glob("trial*")) | any(path.glob("chunks/*")):
            raise ValueError(f"out folder {path} holds results but no run.json: choose another")

    def create(self) -> None:
        """Records the settings, unless an earlier run has."""
        (self.path / "chunks").mkdir(parents=True, exist_ok=True)
        if not self._manifest.exists():
            manifest = {"format": FORMAT, "settings": self._settings, "versions": _versions()}
            write_atomically(self._manifest, json.dumps(manifest, indent=2) + "\n")

    def load(self, seeds: np.ndarray) -> np.ndarray | None:
        """The chunk of these seeds, if it was finished."""
        path = self._chunk(seeds)
        if not path.exists():
            return None
        try:
            table = results.from_csv(path.read_text(encoding="utf-8-sig"))
        except (AttributeError, KeyError, TypeError, ValueError):
            table = None
        if table is None or not np.array_equal(table["seed"], seeds):
            raise ValueError(f"{path} is damaged: delete it to run its seeds again")
        return table

    def save(self, table: np.ndarray) -> None:
        """Stores a finished chunk."""
        write_atomically(self._chunk(table["seed"]), results.to_csv(results.records(table)))

    def finish(self, table: np.ndarray) -> None:
        """Writes all the trials as one file."""
        write_atomically(self.path / "trials.csv", results.to_csv(results.records(table)))
        remove_partial_files(self.path)
        remove_partial_files(self.path / "chunks")

    def _chunk(self, seeds: np.ndarray) -> Path:
        return self.path / "chunks" / f"{seeds[0]:010d}.csv"

    def _check_manifest(self) -> None:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version, stored = manifest["format"], _flat(manifest["settings"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self._manifest} is not the record of a run") from error
        if version != FORMAT:
            raise ValueError(f"{self._manifest} has format {version}; this release reads {FORMAT}")
        wanted = _flat(self._settings)
        differences = [
            f"{name} was {stored.get(name)} and is now {wanted.get(name)}"
            for name in stored | wanted
            if stored.get(name) != wanted.get(name)
        ]
        if differences:
            raise ValueError(
                f"out folder {self.path} holds a different run ({'; '.join(differences)}): "
                "choose another folder"
            )


def stored_preset(path: Path) -> tuple[str, list[str]] | None:
    """The preset of the run or sweep in a folder and the names of its settings, if readable."""
    for manifest in (path / "run.json", *sorted(path.glob("*=*/run.json"))):
        with contextlib.suppress(OSError, KeyError, TypeError, ValueError):
            settings = json.loads(manifest.read_bytes())["settings"]
            return str(settings["preset"]), list(settings["agent_settings"])
    return None


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        inner = _flat(value) if isinstance(value, dict) else None
        flat |= {name: value} if inner is None else {f"{name}.{k}": v for k, v in inner.items()}
    return flat


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "backend": jax.default_backend()}
    return versions | {name: importlib.metadata.version(name) for name in _PACKAGES}
