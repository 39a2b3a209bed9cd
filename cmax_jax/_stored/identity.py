"""A key for a program that has not been traced, in the one case where that is safe.

Python code can depend on anything, so only its trace tells what it computes. The exception is a
process that the `cmax` command started, and that has loaded none of the user's code. There, a
program follows from our own files, the installed packages and the command's input.
"""

import dataclasses
import functools
import hashlib
import importlib.metadata
import importlib.util
import inspect
import os
import platform
import runpy
import site
import sys
import sysconfig
from pathlib import Path

import jax

from cmax_jax._stored.traces import digest_of

_DISTRIBUTION = "cmax-jax"
_START_UP_HOOKS = "sitecustomize", "usercustomize"


@dataclasses.dataclass
class _Process:
    source: str | None = None
    """The digest of our files when the command began. None if other code may have run."""


def begin_command() -> None:
    """Called by the command line. It counts only if no program of the user's made the call."""
    files = {frame.filename for frame in inspect.stack(0)} - {runpy.run_path.__code__.co_filename}
    ours = all(_is_our_file(file) for file in files)
    started = _is_our_file(getattr(sys.modules["__main__"], "__file__", ""))
    _Process.source = our_source() if ours and started else None


def note_import(module: str) -> None:
    """Must be called before importing a module that the user or a plug-in named."""
    if module.partition(".")[0] not in our_packages():
        _Process.source = None


def is_bundled(domain: str) -> bool:
    """Whether this library, and no other, registered a domain of this name."""
    entries = importlib.metadata.entry_points(group="cmax_jax.domains", name=domain)
    return bool(entries) and all(entry in _distribution().entry_points for entry in entries)


def key_of(text: str) -> str | None:
    """The key of the program that the text describes, or None if only a trace can tell."""
    if _Process.source is None or _Process.source != our_source() or not (loaded := _libraries()):
        return None
    return digest_of(text, _Process.source, loaded, compiler_facts())


def our_source() -> str:
    """The digest of every file in our packages, their data included."""
    digest = hashlib.sha256()
    for folder in _our_folders():
        for path in sorted(folder.rglob("*")):
            if "__pycache__" not in path.parts and path.is_file():
                digest.update(os.fsencode(path.relative_to(folder)) + b"\0" + path.read_bytes())
    return digest.hexdigest()


def compiler_facts() -> str:
    """What besides its trace decides a compiled program: packages, settings and hardware."""
    settings = {k: v for k, v in jax.config.values.items() if "cache" not in k}
    prefixes = "XLA_", "CMAX_", "PJRT_", "LIBTPU_"
    variables = {k: v for k, v in os.environ.items() if k.startswith(prefixes)}
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    facts = sorted(settings.items()), sorted(variables.items()), devices, jax.default_backend()
    return repr((facts, processor(), sys.version, jax.__version__, _installed()))


@functools.cache
def _distribution() -> importlib.metadata.Distribution:
    return importlib.metadata.distribution(_DISTRIBUTION)


@functools.cache
def our_packages() -> list[str]:
    """The names of the packages that this library installs."""
    return sorted({entry.module.partition(".")[0] for entry in _distribution().entry_points})


@functools.cache
def _our_folders() -> list[Path]:
    specs = filter(None, map(importlib.util.find_spec, our_packages()))
    return [Path(f).resolve() for spec in specs for f in spec.submodule_search_locations or ()]


@functools.cache
def _our_scripts() -> list[Path]:
    names = _distribution().entry_points.select(group="console_scripts").names
    return [Path(f.locate()).resolve() for f in _distribution().files or () if f.stem in names]


def _is_our_file(file: str) -> bool:
    return os.path.exists(file) and any(
        map(Path(file).resolve().is_relative_to, [*_our_folders(), *_our_scripts()])
    )


@functools.cache
def _libraries() -> str | None:
    """The size and date of each loaded module that is not ours. None if one is not installed.

    It is found once, before anything is traced, since tracing imports more.
    """
    stamps, ours = [], {"__main__", "__mp_main__", *our_packages()}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(file, str) or name.partition(".")[0] in ours:
            continue
        folders = (_standard_library(),) if name in _START_UP_HOOKS else _library_folders()
        if not (file.startswith(folders) and os.path.isfile(file)):
            return None
        status = os.stat(file)
        stamps.append(f"{name} {status.st_size} {status.st_mtime_ns}")
    return digest_of(*sorted(stamps))


def _standard_library() -> str:
    return os.path.join(sysconfig.get_path("stdlib"), "")


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = *site.getsitepackages(), site.getusersitepackages(), _standard_library()
    return tuple(os.path.join(folder, "") for folder in folders)


@functools.cache
def _installed() -> list[str]:
    records = (record for f in _library_folders() for record in Path(f).glob("*.dist-info"))
    return sorted(f"{record.name} {record.stat().st_mtime_ns}" for record in records)


@functools.cache
def processor() -> str:
    """The model of this machine's CPU, and the instructions that it has."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return f"{platform.node()} {platform.machine()}"
    return repr([line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))])
