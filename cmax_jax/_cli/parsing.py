"""From words on the command line to options and domains."""

import contextlib
import dataclasses
import functools
import importlib
import importlib.metadata
import inspect
import io
import os
import pkgutil
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import tyro

from cmax_jax._experiments.domain import Domain
from cmax_jax._experiments.plan import input_of
from cmax_jax._stored import identity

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
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    identity.note_import(name.partition(":")[0])
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError, SyntaxError) as error:
        raise ValueError(f"cannot load {name}: {error}") from error


def installed(group: str) -> dict[str, importlib.metadata.EntryPoint]:
    """The entry points of a group, by name."""
    return {entry.name: entry for entry in importlib.metadata.entry_points(group=group)}


def load(entry: importlib.metadata.EntryPoint) -> Any:
    """What an entry point names."""
    identity.note_import(entry.module)
    return entry.load()


def find_domain(name: str) -> Callable[..., Domain]:
    """The function behind an installed domain's name, or behind `module:function`."""
    if ":" in name or ("." in name and name not in installed("cmax_jax.domains")):
        function = import_object(name)
        if not callable(function):
            raise ValueError(f"{name} must be a function that returns a Domain")
        return function
    domains = installed("cmax_jax.domains")
    if name not in domains:
        known = ", ".join(sorted(domains))
        raise ValueError(f"unknown domain {name!r}: choose {known}, or module:function")
    return load(domains[name])


def parse_options(
    function: Callable[..., Any], words: Sequence[str], program: str
) -> dict[str, Any]:
    """A function's arguments from its flags, without calling it."""

    @functools.wraps(function)
    def collect(*positional: Any, **keywords: Any) -> dict[str, Any]:
        return dict(inspect.signature(function).bind(*positional, **keywords).arguments)

    return parse(collect, words, program)


def defaults_of(name: str) -> dict[str, Any]:
    """Those of a domain's arguments that have one."""
    parameters = inspect.signature(find_domain(name)).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def build_domain(name: str, options: dict[str, Any]) -> Domain:
    """Calls a domain's function, with its defaults made explicit in `options`."""
    function = find_domain(name)
    bound = inspect.signature(function).bind(**options)
    bound.apply_defaults()
    options.update(bound.arguments)
    domain = function(**options)
    if not isinstance(domain, Domain):
        raise TypeError(f"{name} must return a cmax_jax.Domain, got {type(domain).__name__}")
    if domain.identity is None:
        return domain
    if not identity.is_bundled(name):
        return dataclasses.replace(domain)  # without its identity: only a trace tells what it does
    return domain.identified(domain.identity, name, repr(input_of(options, domain)))


@dataclasses.dataclass(frozen=True)
class Task:
    """A domain's name and its flags."""

    name: str
    flags: tuple[str, ...]
    program: str
    _built: dict[str, tuple[dict[str, Any], Domain]] = dataclasses.field(
        default_factory=dict, init=False
    )

    @property
    def defaults(self) -> dict[str, Any]:
        """Those of its arguments that have one."""
        return defaults_of(self.name)

    def build(self, **overrides: Any) -> tuple[dict[str, Any], Domain]:
        """All its arguments, and the domain, which is made once."""
        if (key := repr(overrides)) not in self._built:
            options = parse_options(find_domain(self.name), self.flags, self.program) | overrides
            self._built[key] = options, build_domain(self.name, options)
        return self._built[key]


def parse_command(kind: type[T], command: str, words: Sequence[str]) -> tuple[T, Task]:
    """`DOMAIN [flags]`, as the command's own options and what is left for the domain."""
    name = words[0] if words and not words[0].startswith("-") else None
    program = f"cmax {command} {name or 'DOMAIN'}"
    if {"-h", "--help"} & {*words}:
        if name:
            _print_domain_help(Task(name, (), program))
        parse(kind, ["--help"], program)
    if name is None:
        domains = ", ".join(sorted(installed("cmax_jax.domains")))
        raise ValueError(f"name a domain first: {domains}, or module:function")
    options, rest = parse(kind, words[1:], program, return_unknown_args=True)
    return options, Task(name, tuple(rest), program)


def _print_domain_help(task: Task) -> None:
    with contextlib.suppress(SystemExit):
        parse_options(find_domain(task.name), ["--help"], task.program)
    # One that needs arguments cannot be built here, and names its agents in its docstring.
    with contextlib.suppress(OSError, TypeError, ValueError):
        for preset, agents in task.build()[1].presets.items():
            print(f"Agents of --preset {preset}: {', '.join(agents)}")


def changes(
    assignments: Sequence[str], expansions: str | None, num_states: int | None
) -> dict[str, float]:
    """The settings that `--set` and `--expansions` name."""
    found = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise ValueError(f"set takes NAME=VALUE, got {assignment!r}")
        found[name.strip().replace("-", "_")] = number(name, value)
    if expansions is not None and expansions.lower() == "all":
        if num_states is None:
            raise ValueError(
                "expansions cannot be all, because this model has no num_states: give a number"
            )
        found["expansions"] = num_states
    elif expansions is not None:
        found["expansions"] = number("expansions", expansions)
    return found


def number(name: str, text: str) -> float:
    """A number that the user typed for `name`."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, got {text!r}") from None
