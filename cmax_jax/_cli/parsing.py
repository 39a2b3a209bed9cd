"""From words on the command line to options and domains."""

import contextlib
import functools
import importlib
import importlib.metadata
import inspect
import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import tyro

from cmax_jax._experiments.domain import Domain

T = TypeVar("T")
_STYLE = (tyro.conf.OmitArgPrefixes, tyro.conf.UseAppendAction, tyro.conf.DisallowNone)


def parse(target: Callable[..., T], words: Sequence[str], program: str, **keywords: Any) -> Any:
    """`tyro.cli`, with a mistake raised as one plain line."""
    complaint = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaint):
            return tyro.cli(target, args=list(words), prog=program, config=_STYLE, **keywords)
    except SystemExit as stop:
        if not stop.code:
            raise
        # Without the colours, the box and its title.
        text = re.sub(r"\x1b\[[0-9;]*m|╭.*|[╰╯│─]", " ", complaint.getvalue())
        raise ValueError(" ".join(text.split())) from None


def import_object(name: str) -> Any:
    """The attribute named `module:attribute`. The module may be in the current folder."""
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except (AttributeError, ImportError, SyntaxError) as error:
        raise ValueError(f"cannot load {name}: {error}") from error


def installed(group: str) -> dict[str, importlib.metadata.EntryPoint]:
    """The entry points of a group, by name."""
    return {entry.name: entry for entry in importlib.metadata.entry_points(group=group)}


def find_domain(name: str) -> Callable[..., Domain]:
    """The function behind an installed domain's name, or behind `module:function`."""
    if ":" in name:
        function = import_object(name)
        if not callable(function):
            raise ValueError(f"{name} must be a function that returns a Domain")
        return function
    domains = installed("cmax_jax.domains")
    if name not in domains:
        known = ", ".join(sorted(domains))
        raise ValueError(f"unknown domain {name!r}: choose {known}, or module:function")
    return domains[name].load()


def parse_options(
    function: Callable[..., Any], words: Sequence[str], program: str
) -> dict[str, Any]:
    """A function's arguments from its flags, without calling it."""

    @functools.wraps(function)
    def collect(*positional: Any, **keywords: Any) -> dict[str, Any]:
        return dict(inspect.signature(function).bind(*positional, **keywords).arguments)

    return parse(collect, words, program)


def build_domain(name: str, options: dict[str, Any]) -> Domain:
    """Calls a domain's function, with its defaults made explicit in `options`."""
    function = find_domain(name)
    bound = inspect.signature(function).bind(**options)
    bound.apply_defaults()
    options.update(bound.arguments)
    domain = function(**options)
    if not isinstance(domain, Domain):
        raise TypeError(f"{name} must return a cmax_jax.Domain, got {type(domain).__name__}")
    return domain


def number(name: str, text: str) -> float:
    """A number that the user typed for `name`."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, got {text!r}") from None
