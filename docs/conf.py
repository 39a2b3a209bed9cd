"""How Sphinx builds the manual. `make docs` runs it, and nothing here needs a network."""

import importlib.metadata
import inspect
from typing import Any

import cmax_jax as cx

project = "cmax-jax"
release = importlib.metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
smartquotes = False  # they would turn the two hyphens of a flag into a dash

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4

default_role = "literal"  # docstrings mark code with single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

_PROTOCOLS = cx.Judge, cx.Rule, cx.Values
_PARTS = *_PROTOCOLS, cx.Replay, cx.Spheres
_PRIVATE = {
    member
    for part in vars(cx).values()
    if inspect.isclass(part) and issubclass(part, _PARTS) and part not in _PROTOCOLS
    for member in vars(part).values()
    if inspect.isfunction(member) or isinstance(member, property)
}


def _skip(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leaves out the methods of the library's parts, and Python's own texts for tuples' fields."""
    is_field = (getattr(member, "__doc__", None) or "").startswith("Alias for field")
    return skip or is_field or any(member is each for each in _PRIVATE)


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("autodoc-skip-member", _skip)
