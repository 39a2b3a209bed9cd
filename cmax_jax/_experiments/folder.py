"""A run's folder: its settings, and its trials in chunks that survive an interruption."""

import contextlib
import importlib.metadata
import json
import platform
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmax_jax._arrays.fuse.kernel import unavailable
from cmax_jax._experiments import results
from cmax_jax._experiments.machine import device_name
from cmax_jax._experiments.plan import ELSEWHERE, Run
from cmax_jax._files import remove_partial_files, write_atomically
from cmax_jax._stored.identity import our_source, processor
from cmax_jax._stored.traces import digest_of

FORMAT = 1
_PACKAGES = ("cmax-jax", "jax", "jaxlib", "flax", "optax", "mujoco", "mujoco-mjx", "numpy")


class RunFolder:
    """Holds `run.json`, `chunks/`, and at the end `trials.csv`."""

    def __init__(self, path: Path, run: Run, digest: Callable[[], str | None]) -> None:
        """Refuses a folder that holds anything but this run, or its first seeds. Writes nothing.

        `digest()` gives that of the run's traced program, or None if its settings say it all.
        """
        self.path, self._run, self._settings = path, run, json.loads(json.dumps(run.describe()))
        self._manifest = path / "run.json"
        if path.exists() and not path.is_dir():
            raise ValueError(f"out names a file, not a folder: {path}")
        has_results = any(path.glob("trial*")) or any(path.glob("chunks/*"))
        manifest = self._checked_manifest() if self._manifest.exists() else {}
        if has_results and not manifest:
            raise ValueError(f"out folder {path} holds results but no run.json: choose another")
        self._program = {"trace": trace, "tracer": _tracer()} if (trace := digest()) else None
        if has_results:
            self._check_program(manifest.get("program"))

    def create(self, device: str | None = None) -> None:
        """Records the settings, or what has changed since an earlier run: seeds and device."""
        device = device or device_name()
        (self.path / "chunks").mkdir(parents=True, exist_ok=True)
        fresh = {
            "format": FORMAT,
            "settings": self._settings,
            "versions": _versions() | {"backend": device.split()[0]},
            "devices": [device],
        }
        earlier = self._checked_manifest() if self._manifest.exists() else None
        manifest = earlier or fresh
        manifest = manifest | {
            "settings": manifest["settings"] | {"seeds": self._settings["seeds"]}
        }
        if self._program:
            manifest["program"] = self._program
        devices = manifest.get("devices") or [manifest.get("versions", {}).get("backend", "cpu")]
        if not {device, device.split()[0]} & {*devices}:
            manifest["devices"] = [*devices, device]
            warnings.warn(
                f"{self.path} was begun on {devices[0]} and continues on {device}, where "
                "rounding can differ; run.json notes both",
                stacklevel=1,
            )
        if manifest != earlier:
            write_atomically(self._manifest, json.dumps(manifest, indent=2) + "\n")

    def load(self) -> np.ndarray:
        """The finished trials, in seed order."""
        tables = [results.blank(0, self._run.repeats)]
        for path in sorted(self.path.glob("chunks/" + "[0-9]" * 10 + ".csv")):
            try:
                table = results.from_csv(text := path.read_text(encoding="utf-8-sig"))
                whole = table.dtype == tables[0].dtype and table["seed"][0] == int(path.stem)
                # A cut within a line may leave another number. The seeds of lost lines run again.
                whole &= text.endswith("\n")
            except (AttributeError, IndexError, KeyError, TypeError, ValueError):
                whole = False
            if not whole or not all(seed in self._run.seeds for seed in table["seed"].tolist()):
                raise ValueError(f"{path} is damaged: delete it to run its seeds again")
            tables.append(table)
        table = np.concatenate(tables)
        return table[np.unique(table["seed"], return_index=True)[1]]

    def save(self, table: np.ndarray) -> None:
        """Stores a finished chunk."""
        path = self.path / "chunks" / f"{table['seed'][0]:010d}.csv"
        write_atomically(path, results.to_csv(results.records(table)))

    def finish(self, table: np.ndarray) -> None:
        """Writes all the trials as one file."""
        self._checked_manifest()
        write_atomically(self.path / "trials.csv", results.to_csv(results.records(table)))
        remove_partial_files(self.path)
        remove_partial_files(self.path / "chunks")

    def _check_program(self, earlier: Any) -> None:
        if not (self._program and isinstance(earlier, dict)):
            return
        if earlier.get("trace") == self._program["trace"]:
            return
        if earlier.get("tracer") == self._program["tracer"]:
            raise ValueError(
                f"out folder {self.path} holds trials of a different program: the code or the data "
                f"of {self._run.domain_name} has changed since they ran. Choose another folder. If "
                f'the change cannot affect results, delete "program" from {self._manifest}'
            )
        warnings.warn(
            f"{self.path} was begun with other versions of the packages, other hardware or another "
            f"CMAX_FUSE, so an edit to {self._run.domain_name} cannot be detected. If you "
            "have made one, choose another folder",
            stacklevel=1,
        )

    def _checked_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version, stored = manifest["format"], _flat(manifest["settings"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self._manifest} is not the record of a run") from error
        if version != FORMAT:
            raise ValueError(f"{self._manifest} has format {version}; this release reads {FORMAT}")
        wanted = _flat(self._settings)
        if "files" not in manifest["settings"]:
            wanted = {
                name: value for name, value in wanted.items() if not name.startswith("files.")
            }
        implied = _flat({"options": dict(self._run.implied)})
        stored = {name: value for name, value in implied.items() if name in wanted} | stored
        differences = [
            f"{name} was {stored.get(name)} and is now {wanted.get(name)}"
            for name in stored | wanted
            if not _fits(name, stored.get(name), wanted.get(name))
        ]
        if differences:
            raise ValueError(
                f"out folder {self.path} holds a different run ({'; '.join(differences)}): "
                "choose another folder"
            )
        return manifest


def stored_settings(path: Path | None) -> dict[str, Any] | None:
    """Those of the run or sweep in a folder, if they are readable."""
    for manifest in (path / "run.json", *sorted(path.glob("*=*/run.json"))) if path else ():
        with contextlib.suppress(OSError, KeyError, TypeError, ValueError):
            settings = json.loads(manifest.read_bytes())["settings"]
            named = {name: dict(settings[name]) for name in ("options", "agent_settings")}
            return named | {"preset": str(settings["preset"])}
    return None


def _fits(name: str, stored: Any, wanted: Any) -> bool:
    if name == "seeds" and isinstance(stored, int):
        return stored <= wanted
    if isinstance(stored, str) and isinstance(wanted, str) and f"{ELSEWHERE}/" in wanted:
        # A folder was once stored with its full path.
        return bool(re.fullmatch(".*".join(map(re.escape, wanted.split(ELSEWHERE))), stored))
    # A sequence was once stored as Python prints it.
    return stored == wanted or (
        isinstance(wanted, list) and stored in (str(wanted), str(tuple(wanted)))
    )


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        inner = _flat(value) if isinstance(value, dict) else None
        flat |= {name: value} if inner is None else {f"{name}.{k}": v for k, v in inner.items()}
    return flat


def _tracer() -> str:
    """The digest of all that changes the trace of a domain which has not been edited."""
    # A constant that NumPy works out may round differently on another processor.
    hardware = device_name(), processor()
    return digest_of(our_source(), repr(_versions()), *hardware, str(unavailable()))


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "backend": jax.default_backend()}
    return versions | {name: importlib.metadata.version(name) for name in _PACKAGES}
