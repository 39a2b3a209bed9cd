"""Writing files so that a crash leaves either the old one or the new one."""

import os
import uuid
from pathlib import Path

_PARTIAL = ".partial"


def write_atomically(path: Path, content: bytes | str) -> None:
    """Writes beside `path`, flushes to disk, and renames."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}{_PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Clears what killed writers left in a folder."""
    for path in folder.glob(f".*{_PARTIAL}"):
        path.unlink(missing_ok=True)
