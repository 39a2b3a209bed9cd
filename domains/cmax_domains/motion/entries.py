"""YAML or JSON whose entries know where they were written, and read as ROS messages do."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import RigidTransform, Rotation

from cmax_domains._text import read_text

MAX_FILE_BYTES = 2**24
MAX_DEPTH = 64
MAX_ITEMS = 2**17
_LARGEST = 1e6
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A value that may be missing. Keys match in any case."""

    value: Any
    source: str
    place: str = ""

    @staticmethod
    def read(path: Path) -> "Entry":
        """A file that holds one message."""
        text, depth = read_text(path, MAX_FILE_BYTES).replace("\t", "  "), 0
        try:
            for event in yaml.parse(text, _LOADER):  # the loader itself would overflow its stack
                depth += isinstance(event, yaml.CollectionStartEvent)
                depth -= isinstance(event, yaml.CollectionEndEvent)
                if depth > MAX_DEPTH:
                    raise ValueError(f"{path}: it is nested deeper than the limit of {MAX_DEPTH}")
            found = [each for each in yaml.load_all(text, _LOADER) if each is not None]
        except yaml.YAMLError as error:
            raise ValueError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error
        if len(found) != 1 or not isinstance(found[0], dict):
            raise ValueError(f"{path}: expected one YAML document of names and values")
        return Entry(found[0], str(path))

    @staticmethod
    def given(flag: str, value: Any) -> "Entry":
        """An argument, as JSON text or as what that would load to."""
        try:
            return Entry(json.loads(value) if isinstance(value, str) else value, flag)
        except (RecursionError, ValueError) as error:
            raise ValueError(f"{flag} must be JSON, got {value!r:.80}: {error}") from None

    def __bool__(self) -> bool:
        return self.value is not None and not (
            isinstance(self.value, str | list | dict) and not self.value
        )

    def __getitem__(self, key: str) -> "Entry":
        if self and not isinstance(self.value, dict):
            raise self.error(f"expected names and values, such as {key}")
        found = (v for k, v in (self.value or {}).items() if str(k).strip().lower() == key)
        return Entry(next(found, None), self.source, f"{self.place}.{key}".lstrip("."))

    def error(self, problem: str) -> ValueError:
        """An error that says where."""
        return ValueError(": ".join(filter(None, (self.source, self.place, problem))))

    def items(self) -> list["Entry"]:
        """Those of a list. A missing one is empty."""
        if self and not isinstance(self.value, list | tuple):
            raise self.error("expected a list")
        if len(self.value or ()) > MAX_ITEMS:
            raise self.error(f"the list is longer than the limit of {MAX_ITEMS}")
        return [Entry(v, self.source, f"{self.place}[{n}]") for n, v in enumerate(self.value or ())]

    def paired(self, first: str, second: str) -> list[tuple["Entry", "Entry"]]:
        """The items of two lists that go together."""
        a, b = self[first].items(), self[second].items()
        if len(a) != len(b):
            raise self.error(f"it has {len(a)} {first} but {len(b)} {second}")
        return list(zip(a, b, strict=True))

    def text(self) -> str:
        """Empty if it is missing."""
        if isinstance(self.value, list | dict) and self:
            raise self.error("expected a name")
        return str(self.value).strip() if self else ""

    def flag(self) -> bool:
        """True or false, or 1 or 0."""
        if (word := self.text().lower()) not in ("true", "false", "1", "0"):
            raise self.error("expected true or false")
        return word in ("true", "1")

    def number(self, default: float | None = None) -> float:
        """A finite one."""
        if not self and default is not None:
            return default
        try:
            number = float(self.value)
        except (OverflowError, TypeError, ValueError):
            number = np.nan
        if not abs(number) <= _LARGEST or isinstance(self.value, bool):
            got = "a list" if isinstance(self.value, list | dict) else f"{self.value!r:.40}"
            raise self.error(f"expected a number of at most {_LARGEST:g} either way, got {got}")
        return number

    def vector(self, letters: str = "xyz", default: Any = None) -> np.ndarray:
        """Written as a list, or by its letters."""
        if not self and default is not None:
            return np.array(default, float)
        if isinstance(self.value, dict):
            return np.array([self[letter].number(0.0) for letter in letters])
        if len(items := self.items()) != len(letters):
            raise self.error(f"expected {len(letters)} numbers: {', '.join(letters)}")
        return np.array([item.number() for item in items])

    def rotation(self) -> Rotation:
        """A quaternion. One that is all zeros is no rotation, as in MoveIt."""
        numbers = self.vector("xyzw", (0, 0, 0, 1))
        return Rotation.from_quat(numbers) if np.abs(numbers).max() > 1e-9 else Rotation.identity()

    def pose(self) -> RigidTransform:
        """A pose or a transform. A missing one is the origin."""
        position = (self["position"] or self["translation"]).vector(default=(0, 0, 0))
        return RigidTransform.from_components(
            position, (self["orientation"] or self["rotation"]).rotation()
        )
