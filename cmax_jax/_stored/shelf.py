"""The cache folder. What it holds is checked when read, so damage only costs time."""

import contextlib
import hashlib
import os
from pathlib import Path

from cmax_jax._files import write_atomically

_HEADER = b"cmax-jax cache 1\n"
_MOST_BYTES = 2**30
"""Of each kind. Beyond, what was used longest ago goes."""


def cache_folder() -> Path:
    """That of JAX's compilation cache if the user has chosen one, or else the usual place."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen and "://" not in chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cmax-jax"


def read(kind: str, key: str) -> bytes | None:
    """What was written under the key, unless it is missing or damaged."""
    try:
        path = cache_folder() / kind / key
        sealed = path.read_bytes()
    except (OSError, RuntimeError):
        return None
    content = sealed[len(_HEADER) + 32 :]
    if sealed[: len(_HEADER) + 32] != _seal(key, content):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return content


def write(kind: str, key: str, content: bytes) -> None:
    """Stores it, if the folder can be written."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder() / kind
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(folder / key, _seal(key, content) + content)
        total = 0
        for path in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
            total += path.stat().st_size
            if total > _MOST_BYTES and path.name != key:
                path.unlink()


def _seal(key: str, content: bytes) -> bytes:
    return _HEADER + hashlib.sha256(key.encode() + content).digest()
