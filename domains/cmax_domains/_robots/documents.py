"""XML whose elements know where they were written."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from cmax_domains._text import read_text

MAX_FILE_BYTES = 2**24
MAX_DEPTH = 200


class Element(ElementTree.Element):
    """An element, with its file and line."""

    place = ""

    def error(self, problem: str) -> ValueError:
        """An error that says where."""
        return ValueError(f"{self.place}: {problem}")

    def children(self, tag: str | None = None) -> list["Element"]:
        """Those with this tag, or all."""
        return [child for child in self if isinstance(child, Element) and tag in (None, child.tag)]

    def child(self, tag: str) -> "Element | None":
        """The first with this tag."""
        return next(iter(self.children(tag)), None)


def read(path: Path) -> Element:
    """A file's root."""
    return parse(read_text(path, MAX_FILE_BYTES), str(path))


def parse(text: str, source: str, lines: bool = True) -> Element:
    """Namespaces are not resolved: Gazebo's extensions often use prefixes that nothing declares."""
    builder = ElementTree.TreeBuilder(element_factory=Element)
    parser, depth = expat.ParserCreate(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise ValueError(f"{source}: elements are nested deeper than the limit of {MAX_DEPTH}")
        element = builder.start(tag, attributes)
        assert isinstance(element, Element)
        element.place = f"{source}, line {parser.CurrentLineNumber}" if lines else source

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(re.sub(r"<\?xml\s[^>]*\?>", "", text, count=1), True)
    except expat.ExpatError as error:
        raise ValueError(f"{source}:{error.lineno}: not valid XML: {error}") from error
    root = builder.close()
    assert isinstance(root, Element)
    if prefix := root.tag.rpartition(":")[0]:
        for element in root.iter():
            element.tag = element.tag.removeprefix(f"{prefix}:")
    return root
