"""A key that changes with everything about this process that could change a traced function."""

import functools
import hashlib
import os
import platform
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_OURS = ("cmax_jax", "cmax_domains")


def key_of(text: str, functions: Iterable[Any]) -> str:
    """Covers the text, the installed packages, and the source around these functions."""
    facts = [text, sys.version, *_installed(), *_sources(functions)]
    return hashlib.sha256("\0".join(facts).encode(errors="backslashreplace")).hexdigest()


def compiler_facts() -> str:
    """What else decides a compiled program: settings of JAX and XLA, and the hardware."""
    settings = {k: v for k, v in jax.config.values.items() if "cache" not in k}
    variables = {k: v for k, v in os.environ.items() if k.startswith(("XLA_", "CMAX_", "PJRT_"))}
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    facts = sorted(settings.items()), sorted(variables.items()), devices, jax.default_backend()
    return repr((facts, _processor()))


@functools.cache
def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return f"{platform.node()} {platform.machine()}"
    return repr([line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))])


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")
    return tuple(os.path.join(folder, "") for folder in folders)


@functools.cache
def _installed() -> list[str]:
    records = (record for f in _library_folders() for record in Path(f).glob("*.dist-info"))
    return sorted(f"{record.name} {record.stat().st_mtime_ns}" for record in records)


def _sources(functions: Iterable[Any]) -> Iterator[str]:
    """For each module that they can reach and that may be edited: its package's files, and its
    globals, which a program may have replaced."""
    waiting, seen = [_home(function) for function in functions], {}
    while waiting:
        module = waiting.pop()
        if module is not None and module.__name__ not in seen and _is_editable(module):
            # A package gains a global for each submodule that anything happens to import.
            seen[module.__name__] = members = {
                name: value
                for name, value in vars(module).items()
                if not name.startswith("__")
                and getattr(value, "__name__", None) != f"{module.__name__}.{name}"
            }
            waiting += map(_home, members.values())
    for name, members in sorted(seen.items()):
        yield f"{name} {_files(name.partition('.')[0])}"
        yield from (f"{member} {_described(value)}" for member, value in members.items())


def _home(value: Any) -> types.ModuleType | None:
    while isinstance(value, functools.partial):
        value = value.func
    if isinstance(value, types.ModuleType):
        return value
    return sys.modules.get(str(getattr(value, "__module__", None)))


def _is_editable(module: types.ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    installed = file is None or file.startswith(_library_folders())
    return module.__name__ == "__main__" or module.__name__.startswith(_OURS) or not installed


@functools.cache
def _files(package: str) -> str:
    """Read once, since a later edit does not change the code that this process has loaded."""
    module = sys.modules.get(package)
    paths = [
        path for folder in getattr(module, "__path__", ()) for path in Path(folder).rglob("*.py")
    ]
    paths = paths or [Path(file) for file in [getattr(module, "__file__", None)] if file]
    contents = (path.read_bytes() for path in sorted(paths) if path.is_file())
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


def _described(value: Any) -> str:
    if isinstance(value, bool | int | float | str | bytes | Path | None):
        return repr(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic) and isinstance(value.dtype, np.dtype):
        return (
            f"{value.dtype}{value.shape} {hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"
        )
    if isinstance(value, tuple | list):
        return repr([_described(item) for item in value])
    if isinstance(value, types.CodeType):
        return f"{value.co_code.hex()} {_described(value.co_consts)} {value.co_names}"
    if isinstance(value, types.FunctionType):
        return f"{value.__module__}.{value.__qualname__} {_described(value.__code__)}"
    return type(value).__qualname__
