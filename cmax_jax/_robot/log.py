"""The step log: a JSON object on each line, written whole or not at all."""

import datetime
import json
import os
from pathlib import Path
from typing import Any

from cmax_jax._files import append_whole, open_to_append

FORMAT = 1
_BEGINNING = b'{"event": "start"'
_BLOCK = 2**16


class StepLog:
    """Appends to a file, or does nothing without one."""

    def __init__(self, path: Path | None) -> None:
        if path and path.exists() and path.stat().st_size:
            _end_last_line(path)
        self._file = open_to_append(path) if path else None

    def write(self, event: str, **fields: Any) -> None:
        """Adds a line."""
        if self._file is not None:
            now = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
            append_whole(
                self._file, json.dumps({"event": event, "time": now, **fields}).encode() + b"\n"
            )

    def close(self) -> None:
        """Closes the file."""
        if self._file is not None:
            os.close(self._file)


def _end_last_line(path: Path) -> None:
    """A power cut can leave half a line. Its move was never sent, so it goes."""
    with path.open("rb+") as file:
        if not _BEGINNING.startswith(file.read(len(_BEGINNING))):
            raise ValueError(f"log names a file that is not a step log: {path}")
        end = start = file.seek(0, os.SEEK_END)
        tail = b""
        while start and b"\n" not in tail:
            start = file.seek(max(0, start - _BLOCK))
            tail = file.read(end - start)
        tail = tail.rpartition(b"\n")[2]
        try:
            json.loads(tail)
            file.write(b"\n")
        except ValueError:
            file.truncate(end - len(tail))
