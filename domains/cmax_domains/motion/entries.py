"""Values from YAML or JSON that know where they were written, and read as ROS messages do."""

import dataclasses
import difflib
import json
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from cmax_domains.motion.yaml_files import Fields, Items

MAX_ITEMS = 2**17
AS_QUATERNION = "write a rotation as `orientation`, a quaternion with x, y, z and w"
DECIMAL_COMMA = "write decimals with a point, as in 1.003, because a comma separates values"
_LARGEST = 1e6
_FLAGS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A value that may be missing. Keys match in any case."""

    value: Any
    source: str
    place: str = ""
    line: int = 0  # its own or, if it is missing, its parent's

    @staticmethod
    def given(flag: str, value: Any) -> "Entry":
        """An argument, as JSON text or as what that would load to."""
        if not isinstance(value, str):
            return Entry(value.tolist() if hasattr(value, "tolist") else value, flag)
        try:
            return Entry(json.loads(value, object_pairs_hook=_without_repeats), flag)
        except (RecursionError, ValueError) as error:
            raise ValueError(f"{flag} must be JSON, got {value!r:.80}: {error}") from None

    def __bool__(self) -> bool:
        return self.value is not None and not (
            isinstance(self.value, str | list | dict) and not self.value
        )

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self._fields()

    def __getitem__(self, key: str) -> "Entry":
        if self and not isinstance(self.value, dict):
            raise self.error(f"expected names and values, such as {key}")
        line = self.value.lines.get(key, self.line) if isinstance(self.value, Fields) else self.line
        return Entry(self._fields().get(key), self.source, f"{self.place}.{key}".lstrip("."), line)

    def _fields(self) -> dict[str, Any]:
        if isinstance(self.value, Fields):
            return self.value
        return {str(key).strip().lower(): value for key, value in (self.value or {}).items()}

    def error(self, problem: str) -> ValueError:
        """An error that says where."""
        line = f"line {self.line}" if self.line else ""
        return ValueError(": ".join(filter(None, (self.source, line, self.place, problem))))

    def warn(self, problem: str) -> None:
        """Gives a warning that says where."""
        warnings.warn(str(self.error(problem)), stacklevel=1)

    def one_of(
        self, known: Iterable[str], kind: str, name: str | None = None, lead: str = ""
    ) -> str:
        """This name if it is known, and otherwise an error with the nearest that is."""
        name, known = self.text() if name is None else name, [*dict.fromkeys(known)]
        if name in known:
            return name
        nearest = difflib.get_close_matches(name, known, 1, 0.5)
        guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
        listed = ", ".join(filter(None, known))
        raise self.error(
            f"{lead}there is no {kind} {name!r}.{guess} Choose from {listed or 'none':.600}"
        )

    def items(self) -> list["Entry"]:
        """Those of a list. A missing one is empty."""
        items = self.value if self else ()
        items = items.tolist() if hasattr(items, "tolist") else items
        if isinstance(items, str) and items.startswith(("<sequence type", "<array type")):
            raise self.error("the list was left out: run `ros2 topic echo` without --no-arr")
        if not isinstance(items, list | tuple):
            raise self.error("expected a list, in brackets or with a dash before each item")
        if len(items) > MAX_ITEMS:
            raise self.error(f"the list is longer than the limit of {MAX_ITEMS}")
        lines = items.lines if isinstance(items, Items) else [self.line] * len(items)
        found = [
            Entry(item, self.source, f"{self.place}[{n}]", line)
            for n, (item, line) in enumerate(zip(items, lines, strict=True))
        ]
        if found and isinstance(items[-1], str) and items[-1] == "...":
            raise found[-1].error(
                "the list was cut short: run `ros2 topic echo` with --full-length"
            )
        return found

    def paired(self, first: str, second: str) -> list[tuple["Entry", "Entry"]]:
        """The items of two lists that go together."""
        a, b = self[first].items(), self[second].items()
        if len(a) != len(b):
            advice = _comma_advice(b) if len(b) > len(a) else ""
            raise self.error(f"it has {len(a)} {first} but {len(b)} {second}{advice}")
        return list(zip(a, b, strict=True))

    def text(self) -> str:
        """Empty if it is missing."""
        if isinstance(self.value, list | dict) and self:
            raise self.error("expected a name")
        if str(self.value).startswith("<string length"):
            raise self.error("the name was left out: run `ros2 topic echo` without --no-str")
        return str(self.value).strip() if self else ""

    def flag(self, default: bool | None = None) -> bool:
        """True or false, or 1 or 0."""
        if (flag := _FLAGS.get(self.text().lower()) if self else default) is None:
            raise self.error("expected true or false")
        return flag

    def number(self, default: float | None = None) -> float:
        """A finite one."""
        if not self and default is not None:
            return default
        if isinstance(self.value, str) and re.fullmatch(r"[-+]?\d+, ?\d+|0\d+", self.value):
            raise self.error(f"{self.value!r:.40} is not a number: {DECIMAL_COMMA}")
        try:
            number = float(self.value)
        except (OverflowError, TypeError, ValueError):
            number = np.nan
        if not abs(number) <= _LARGEST or isinstance(self.value, bool):
            got = "a list" if isinstance(self.value, list | dict) else f"{self.value!r:.40}"
            got = "nothing" if self.value is None else got
            raise self.error(f"expected a number of at most {_LARGEST:g} either way, got {got}")
        return number

    def vector(self, letters: str = "xyz") -> np.ndarray:
        """Written as a list, or by its letters. As in ROS, a letter that is left out is 0."""
        expected = f"expected {len(letters)} numbers: {', '.join(letters)}"
        if isinstance(self.value, dict):
            if not any(letter in self for letter in letters):
                raise self.error(expected)
            return np.array([self[k].number() if k in self else 0.0 for k in letters])
        if isinstance(self.value, str) or len(items := self.items()) < len(letters):
            raise self.error(expected)
        if len(items) > len(letters):
            raise self.error(expected + _comma_advice(items))
        return np.array([item.number() for item in items])

    def rotation(self) -> Rotation:
        """A quaternion. One that is all zeros is no rotation, as in MoveIt."""
        # Without w, ROS 1 would take it as 0 and ROS 2 as 1, and the user may have meant angles.
        lacks_w = isinstance(self.value, dict) and "w" not in self and self.vector().any()
        if lacks_w or (isinstance(self.value, list) and len(self.value) == 3):
            raise self.error(f"it has no w. Roll, pitch and yaw are not read: {AS_QUATERNION}")
        numbers = self.vector("xyzw")
        return Rotation.from_quat(numbers) if np.abs(numbers).max() > 1e-9 else Rotation.identity()

    def either(self, first: str, second: str) -> "Entry | None":
        """The value of a field that has two names, if it is there."""
        if first in self and second in self:
            raise self[second].error(f"it repeats {first!r}: give only one of them")
        return next((self[key] for key in (first, second) if key in self), None)

    def pose(self) -> RigidTransform:
        """A pose or a transform. What is left out of it is zero."""
        if self and not isinstance(self.value, dict):
            raise self.error("expected a pose, with a position and an orientation")
        position = self.either("position", "translation")
        rotation = self.either("orientation", "rotation")
        return RigidTransform.from_components(
            np.zeros(3) if position is None else position.vector(),
            Rotation.identity() if rotation is None else rotation.rotation(),
        )


def _comma_advice(items: list[Entry]) -> str:
    """For a list that is too long, if one of its numbers may have fallen apart at a comma."""
    whole = "".join("w" if re.fullmatch(r"-?\d+", str(item.value)) else "." for item in items)
    return f". If two of them are one number, {DECIMAL_COMMA}" * ("ww" in whole)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} is repeated")
        found[key] = value
    return found
