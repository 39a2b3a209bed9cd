"""xacro templates, expanded by the `xacro` package without ROS."""

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unittest import mock
from xml.dom import minidom
from xml.etree import ElementTree

from cmax_domains._robots import documents
from cmax_domains._robots.documents import Element
from cmax_domains._robots.packages import Packages

_ONE_AT_A_TIME = threading.Lock()  # xacro keeps its state in globals


def is_template(root: Element) -> bool:
    """Whether it has any of xacro's elements."""
    return any(element.tag.startswith("xacro:") for element in root.iter())


def expand(
    path: Path, packages: Packages, arguments: Mapping[str, str]
) -> tuple[Element, list[Path]]:
    """The expanded document, and the files that went into it."""
    import xacro
    from xacro import substitution_args

    def find(package: str) -> str:
        if (folder := packages.folder(package)) is None:
            raise substitution_args.SubstitutionException(
                f"package {package!r} was not found: name its folder with --packages"
            )
        return str(folder)

    def parse(_: None, file: str) -> Any:
        try:
            return _declaring_prefixes(documents.read(Path(file)))
        except OSError as error:
            xacro.filestack.pop()
            raise xacro.XacroException(f"{file}: {error.strerror}", exc=error) from error

    with (
        _ONE_AT_A_TIME,
        mock.patch.object(xacro, "parse", parse),
        mock.patch.object(substitution_args, "_eval_find", find),
    ):
        try:
            expanded = xacro.process_file(str(path), mappings=dict(arguments)).toxml()
        except Exception as error:  # a template's expressions can raise anything
            cause = " ".join(str(error).split())
            hint = ": give it with --xacro NAME=VALUE" * ("Undefined substitution" in cause)
            raise ValueError(f"{path}: xacro cannot expand it: {cause:.400}{hint}") from error
        files = [file for file in map(Path, xacro.all_includes) if file.is_file()]
    return documents.parse(expanded, f"{path}, expanded", lines=False), files


def _declaring_prefixes(root: Element) -> minidom.Document:
    names = {name for element in root.iter() for name in (element.tag, *element.attrib)}
    for prefix in sorted(
        {name.partition(":")[0] for name in names if ":" in name} - {"xml", "xmlns"}
    ):
        root.attrib.setdefault(f"xmlns:{prefix}", prefix)
    return minidom.parseString(ElementTree.tostring(root, "unicode"))
