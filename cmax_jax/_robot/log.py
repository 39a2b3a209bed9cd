"""The step log: a JSON object on each line, flushed as it is written."""

import datetime
import json
import os
from pathlib import Path
from typing import Any

FORMAT = 1


class StepLog:
    """Appends to a file, or does nothing without one."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        if path and path.exists() and path.stat().st_size:
            with path.open("rb+") as file:
                if not file.read(32).startswith(b'{"event": "start"'):
                    raise ValueError(f"log names a file that is not a step log: {path}")
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":  # a killed run left half a line
                    file.write(b"\n")
        self.write("start", format=FORMAT)

    def write(self, event: str, **fields: Any) -> None:
        """Adds a line."""
        if self._path:
            now = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
            with self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps({"event": event, "time": now, **fields}) + "\n")
