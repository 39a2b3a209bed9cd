"""The `.scene` text that RViz exports, as the collision objects of a planning scene."""

import collections
import re
from pathlib import Path
from typing import Any

from cmax_domains._text import read_text
from cmax_domains.motion.entries import Entry
from cmax_domains.motion.messages import MAX_FILE_BYTES
from cmax_domains.motion.objects import check_count
from cmax_domains.motion.yaml_files import MAX_VERTICES, TOO_MANY_VERTICES

_NUMBERS = {"box": 3, "sphere": 1, "cylinder": 2, "cone": 2, "plane": 4, "mesh": 2}


def read_objects(path: Path) -> list[Entry]:
    """Older files lack each object's own pose and its subframes."""
    words, objects, shapes = _Words(path), [], 0
    while (marker := words.next("the `.` that closes it")).value != ".":
        if not marker.value.startswith("*"):
            raise marker.error(f"expected `*` before an object, got {marker.value!r:.40}")
        fields: dict[str, Any] = collections.defaultdict(list, id=words.rest_of_line())
        has_pose = words.in_next_line() > 1
        fields["pose"] = words.pose() if has_pose else {}
        count = words.count()
        check_count(path, shapes := shapes + max(count, 1))
        for _ in range(count):
            _add_shape(words, fields)
        for _ in range(words.count() if has_pose else 0):
            words.next("the name of a subframe")
            words.pose()
        if count:
            objects.append(Entry(dict(fields), str(path), line=marker.line))
    if words.in_next_line():
        words.next("").warn("the `.` above ends the scene, so all from here on is ignored")
    return objects


def _add_shape(words: "_Words", fields: dict[str, Any]) -> None:
    written = words.next("the kind of a shape")
    kind = written.one_of(_NUMBERS, "kind of shape", written.value.lower())
    if kind == "mesh":
        vertices, triangles = words.count(), words.count()
        if vertices > MAX_VERTICES:
            raise written.error(TOO_MANY_VERTICES)
        fields["meshes"].append({"vertices": [words.numbers(3) for _ in range(vertices)]})
        words.skip_counts(3 * triangles)
    elif kind == "plane":
        fields["planes"].append({"coef": words.numbers(4)})
    else:
        sizes = words.numbers(_NUMBERS[kind])
        # Here the radius comes before the height, and in a message after it.
        fields["primitives"].append(
            {"type": kind, "dimensions": sizes[:: -1 if len(sizes) == 2 else 1]}
        )
    fields[f"{kind if kind in ('mesh', 'plane') else 'primitive'}_poses"].append(words.pose())
    words.numbers(4)  # its colour


class _Words:
    """Those of a file, after the scene's name in its first line."""

    def __init__(self, path: Path) -> None:
        lines = read_text(path, MAX_FILE_BYTES).split("\n")
        self._source, self._line, self._text = str(path), 1, ""
        self._words = collections.deque[str]()
        self._lines = ((n, text) for n, text in enumerate(lines, 1) if text.strip())
        first = next((text.strip() for text in lines if text.strip()), "")
        if not re.fullmatch(r"\*.*|\.", first):  # the name may be empty
            next(self._lines, None)

    def in_next_line(self) -> int:
        """How many words are left in this line or, if none, in the next that has any."""
        if not self._words:
            self._line, self._text = next(self._lines, (self._line, ""))
            self._words.extend(self._text.split())
        return len(self._words)

    def next(self, wanted: str) -> Entry:
        if not self.in_next_line():
            raise ValueError(f"{self._source}: line {self._line}: the file ends before {wanted}")
        return Entry(self._words.popleft(), self._source, line=self._line)

    def rest_of_line(self) -> str:
        self._words.clear()
        return self._text.partition("*")[2].strip()

    def numbers(self, count: int) -> list[float]:
        return [self.next("a number").number() for _ in range(count)]

    def count(self) -> int:
        if not (word := self.next("a count")).value.isdecimal() or len(word.value) > 9:
            raise word.error(f"expected a count, got {word.value!r:.40}")
        return int(word.value)

    def skip_counts(self, count: int) -> None:
        """By whole lines where it can, since a mesh may have millions."""
        while count:
            if 0 < self.in_next_line() <= count and "".join(self._words).isdecimal():
                count -= len(self._words)
                self._words.clear()
            else:
                self.count()
                count -= 1

    def pose(self) -> dict[str, list[float]]:
        return {"position": self.numbers(3), "orientation": self.numbers(4)}
