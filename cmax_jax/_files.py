"""Writing files so that a crash leaves either the old one or the new one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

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
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Makes its names last through a power cut. Windows and some shared disks cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def append_whole(descriptor: int, line: bytes) -> None:
    """Adds all of a line to a file that was opened for appending, or none of it."""
    size = os.fstat(descriptor).st_size
    try:
        while line:
            line = line[os.write(descriptor, line) :]
    except OSError:
        with contextlib.suppress(OSError):
            os.ftruncate(descriptor, size)
        raise


def open_to_append(path: Path) -> int:
    """A descriptor for `append_whole`."""
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)


@contextlib.contextmanager
def held(path: Path, name: str) -> Iterator[None]:
    """Refuses a file that another process or thread is using. A killed one holds nothing."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock").absolute(), is_singleton=True)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"{name} is in use by another driver: {path}") from None
    try:
        yield
    finally:
        lock.release()


def remove_partial_files(folder: Path) -> None:
    """Clears what killed writers left in a folder."""
    for path in folder.glob(f".*{_PARTIAL}"):
        path.unlink(missing_ok=True)
