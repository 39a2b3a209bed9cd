"""Compiled programs on disk, each under the digest of its trace, so that none is ever stale."""

import contextlib
import copyreg
import math
import pickle
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from cmax_jax._arrays import checks, trees
from cmax_jax._stored import identity, shelf
from cmax_jax._stored.traces import digest_of, trace_of

T = TypeVar("T")
_PROGRAMS = "programs"
_SHORTCUTS = "shortcuts"
"""Which programs a command came to when it was last traced. See `identity`."""
_OBJECT_FILES = b"\x7fELF", b"\xcf\xfa\xed\xfe"  # how they begin on Linux and on macOS


def stored(
    text: str | None,
    lower: Callable[[], tuple[list[jax.stages.Lowered], T]],
    options: dict[str, Any] | None = None,
    announce: Callable[[], None] | None = None,
) -> tuple[list[jax.stages.Compiled], T]:
    """The programs of `lower()`, compiled or else loaded, and the facts that it found.

    Args:
        text: All the input that the programs follow from. Where `identity` allows, `lower` is
            not even called for a text that was seen before. With an empty text it is always
            called, and with None nothing is stored.
        lower: Traces the programs.
        options: For XLA.
        announce: Called once the programs are traced, if any has to be compiled.
    """
    if text is None or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        lowered, facts = lower()
        return _programs(lowered, [None] * len(lowered), options, announce), facts
    shortcut = text and identity.key_of(f"{text} {options}")
    if shortcut and (content := shelf.read(_SHORTCUTS, shortcut)):
        with contextlib.suppress(Exception):  # whatever is wrong with it, it can be made again
            entries, facts = pickle.loads(content)
            return [_loaded(*entry) for entry in entries], facts
    lowered, facts = lower()
    entries = [(_key(each, options), each.in_tree, each.out_tree) for each in lowered]
    programs = _programs(lowered, [entry[0] for entry in entries], options, announce)
    # Asked again, since our files may have been edited meanwhile.
    if shortcut and all(e[0] for e in entries) and shortcut == identity.key_of(f"{text} {options}"):
        with contextlib.suppress(Exception):  # not every tree can be pickled
            shelf.write(_SHORTCUTS, shortcut, pickle.dumps((entries, facts)))
    return programs, facts


def keep_compiled(
    function: Callable[..., T], key: str | None, *others: Callable[..., Any]
) -> Callable[..., T]:
    """`jax.jit(function)` for calls from Python, whose program a later process finds on disk.

    That process traces the function again, and compiles it only if the trace, an installed package,
    JAX's settings or the hardware have changed. So any string will do for `key`, and the `others`
    are not needed. With None, nothing is stored. Nor is a function that calls back into Python.
    """
    checks.check_function("function", function)
    checks.check_instance("key", key, str, type(None))
    programs: dict[str, jax.stages.Compiled] = {}

    def call(*arguments: Any) -> T:
        arguments = trees.as_arrays("arguments", arguments)
        if (forms := forms_of(arguments)) not in programs:
            text = key and f"{key} {getattr(function, '__qualname__', '')} {forms}"
            built, _ = stored(text, lambda: ([jax.jit(function).lower(*arguments)], None))
            programs[forms] = built[0]
        return programs[forms](*arguments)

    return call


def forms_of(tree: Any) -> str:
    """The structure, shapes and dtypes of a tree."""
    return f"{jax.tree.structure(tree)} {[jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]}"


def _key(lowered: jax.stages.Lowered, options: dict[str, Any] | None) -> str | None:
    digest, complete = trace_of(lowered)
    return digest_of(digest, repr(options), identity.compiler_facts()) if complete else None


def _programs(
    lowered: list[jax.stages.Lowered],
    keys: list[str | None],
    options: dict[str, Any] | None,
    announce: Callable[[], None] | None,
) -> list[jax.stages.Compiled]:
    found = list(map(_found, lowered, keys))
    if announce and None in found:
        announce()
    return [
        program or _compiled(each, key, options)
        for program, each, key in zip(found, lowered, keys, strict=True)
    ]


def _found(lowered: jax.stages.Lowered, key: str | None) -> jax.stages.Compiled | None:
    with contextlib.suppress(Exception):  # it is missing or unusable
        return _loaded(key, lowered.in_tree, lowered.out_tree) if key else None
    return None


def _compiled(
    lowered: jax.stages.Lowered, key: str | None, options: dict[str, Any] | None
) -> jax.stages.Compiled:
    if key is None:
        return lowered.compile(options)
    with _kept_from_jaxs_cache():
        program = lowered.compile(options)
    with contextlib.suppress(Exception):  # not every backend can serialise a program
        shelf.write(_PROGRAMS, key, _packed(program))
    return program


@contextlib.contextmanager
def _kept_from_jaxs_cache() -> Iterator[None]:
    """A CPU program that was read from there has lost its machine code, so it cannot be stored."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, math.inf)
    try:
        yield
    finally:
        jax.config.update(name, before)


def _packed(program: jax.stages.Compiled) -> bytes:
    """Without its trees, whose keys and static fields are no part of the trace."""
    _pickle_the_default_layout_by_name()
    executable: Any = program.runtime_executable()
    code, devices = serialize_executable.serialize(program)[0], executable.local_devices()
    if devices[0].platform == "cpu" and not any(mark in code for mark in _OBJECT_FILES):
        raise ValueError("it came from JAX's cache, without its machine code")
    return pickle.dumps((code, [device.id for device in devices]))


def _pickle_the_default_layout_by_name() -> None:
    """JAX 0.12 compares it by identity, so arrays with a copy of it could not enter a loop."""
    name = "jax._src.layout:AutoLayout"
    with contextlib.suppress(AttributeError, ImportError):
        copyreg.pickle(type(pkgutil.resolve_name(name)), lambda _: (pkgutil.resolve_name, (name,)))


def _loaded(key: str, in_tree: Any, out_tree: Any) -> jax.stages.Compiled:
    if (content := shelf.read(_PROGRAMS, key)) is None:
        raise KeyError(key)
    code, numbers = pickle.loads(content)
    if b"lapack_" in code:  # its routines are only registered once something has lowered one
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), jnp.float32))
    devices = {device.id: device for device in jax.local_devices()}
    load: Any = serialize_executable.deserialize_and_load
    return load(code, in_tree, out_tree, execution_devices=[devices[n] for n in numbers])
