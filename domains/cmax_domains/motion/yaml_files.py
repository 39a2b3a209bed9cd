"""YAML as dicts, lists and strings that know their lines, in one pass over libyaml's events.

Scalars stay text, because YAML would turn the name `no` into False and `010` into 8.
"""

import collections
import re
from typing import Any

import yaml

MAX_DEPTH = 64
MAX_VALUES = 3_000_000
"""Each use of an alias counts in full. The limit keeps the time to a refusal within seconds."""
MAX_NAMES = 1024
"""In a collision matrix, or of fixed frames."""
MAX_VERTICES = 2**17
TOO_MANY_VERTICES = f"a mesh has more than the limit of {MAX_VERTICES} vertices"
NO_OCTOMAP = "an octomap cannot be read: give its obstacles as objects"
_MOST_ITEMS = {"entry_names": MAX_NAMES, "entry_values": MAX_NAMES} | dict.fromkeys(
    ("collision_objects", "attached_collision_objects", "primitives", "meshes", "planes"), 4096
)
"""Over all the lists of one name. No scene with more could be used, so the rest is not read."""
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_PLAIN_TAGS = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|seq|map)")
_ODD_SPACE = re.compile(r"(?m)^(?:[ \t-]*|[^#\n]{0,200}?\w:)([\xa0\u2000-\u200b\u202f\u3000])")


class Fields(dict[str, Any]):
    """A mapping, with its keys in lower case."""

    __slots__ = ("lines",)
    lines: dict[str, int]


class Items(list[Any]):
    """A sequence."""

    __slots__ = ("lines",)
    lines: list[int]


def parse(text: str, source: str) -> Fields:
    """The one message in a text. A tab counts as two spaces."""
    if not text.isascii() and (odd := _ODD_SPACE.search(text)):
        raise ValueError(
            f"{source}: line {line_at(text, odd.start(1))}: it has a non-breaking space or the "
            f"like (U+{ord(odd[1]):04X}), which YAML does not take for a space. Retype it"
        )
    if re.search(r"(?m)^moveit_msgs\.srv\.\w+_Response\(", text):
        raise ValueError(
            f"{source}: `ros2 service call` prints Python and not YAML. Call the service from "
            "Python, and save its reply with rosidl_runtime_py.message_to_yaml"
        )
    try:
        found = _Builder(text.replace("\t", "  "), source).documents()
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        problem = " ".join(filter(None, (error.problem, error.context)))
        raise ValueError(f"{source}: {line}not valid YAML: {problem}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{source}: not valid YAML: {' '.join(str(error).split())}") from error
    if len(found) != 1 or not isinstance(found[0], Fields):
        advice = ". Use `ros2 topic echo --once` to save a single message" * (len(found) > 1)
        raise ValueError(f"{source}: expected one YAML document of names and values{advice}")
    return found[0]


def line_at(text: str, index: int) -> int:
    """The number of the line that a character is in."""
    return text.count("\n", 0, index) + 1


class _Builder:
    def __init__(self, text: str, source: str) -> None:
        self._next, self._source, self._values = _LOADER(text).get_event, source, 0
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._items = collections.Counter[str]()

    def documents(self) -> list[Any]:
        """The first two that are not empty."""
        found: list[Any] = []
        while len(found) < 2 and not isinstance(event := self._next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and (root := self._node(event, ())) is not None:
                found.append(root)
        return found

    def _error(self, event: Any, problem: str) -> ValueError:
        return ValueError(f"{self._source}: line {event.start_mark.line + 1}: {problem}")

    def _node(self, event: Any, keys: tuple[str, ...]) -> Any:
        """`keys` lead to it from the root, with an empty one for each list on the way."""
        kind, before = type(event), self._values
        if kind is yaml.AliasEvent and event.anchor not in self._anchors:
            raise self._error(event, f"not valid YAML: *{event.anchor} is not defined above")
        value, size = self._anchors[event.anchor] if kind is yaml.AliasEvent else (None, 1)
        self._values += size
        if self._values > MAX_VALUES:
            raise self._error(event, f"it has more than the limit of {MAX_VALUES} values")
        if kind is yaml.AliasEvent:
            return value
        if event.tag and not _PLAIN_TAGS.fullmatch(event.tag):
            raise self._error(event, f"the tag {event.tag} cannot be read: write plain values")
        if kind is yaml.ScalarEvent:
            value = None if event.implicit[0] and event.value in _NULLS else event.value
        elif len(keys) >= MAX_DEPTH:
            raise self._error(event, f"it is nested deeper than the limit of {MAX_DEPTH}")
        else:
            value = self._list(keys) if kind is yaml.SequenceStartEvent else self._mapping(keys)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _list(self, keys: tuple[str, ...]) -> Items:
        items, name, inner = Items(), keys[-1] if keys else "", (*keys, "")
        items.lines = []
        most = _MOST_ITEMS.get(name)
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            if keys[-2:] == ("octomap", "data"):
                raise self._error(event, NO_OCTOMAP)
            if name == "vertices" and len(items) == MAX_VERTICES:
                raise self._error(event, TOO_MANY_VERTICES)
            items.append(self._node(event, inner))
            items.lines.append(event.start_mark.line + 1)
            if most:
                self._items[name] += 1
                if self._items[name] > most:
                    place = ".".join(filter(None, keys))
                    raise self._error(event, f"{place} has more than the limit of {most} items")
        return items

    def _mapping(self, keys: tuple[str, ...]) -> Fields:
        fields, merged = Fields(), list[Any]()
        fields.lines = {}
        while type(event := self._next()) is not yaml.MappingEndEvent:
            if isinstance(written := self._node(event, (*keys, "")), list | dict):
                raise self._error(event, "a key must be a name")
            key = str(written).strip().lower()
            value = self._node(self._next(), (*keys, key))
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
            elif key in fields:
                raise self._error(
                    event,
                    f"the key {written!r} is repeated from line {fields.lines[key]}. If a new item "
                    "of a list begins here, put a dash before it",
                )
            else:
                fields[key], fields.lines[key] = value, event.start_mark.line + 1
        for other in merged:
            if not isinstance(other, Fields):
                raise self._error(event, "not valid YAML: << takes names and values")
            for key in [key for key in other if key not in fields]:
                fields[key], fields.lines[key] = other[key], other.lines[key]
        return fields
