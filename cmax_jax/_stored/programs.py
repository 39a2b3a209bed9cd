"""Compiled programs on disk, so that a later process neither traces nor compiles them."""

import contextlib
import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from cmax_jax._arrays import checks, trees
from cmax_jax._stored import identity, shelf

T = TypeVar("T")
Programs = list[jax.stages.Compiled]
_KIND = "programs"
_OBJECT_FILES = b"\x7fELF", b"\xcf\xfa\xed\xfe"  # how they begin on Linux and on macOS


def stored(
    text: str | None, functions: Iterable[Any], build: Callable[[], tuple[Programs, T]]
) -> tuple[Programs, T]:
    """`build()`: some programs, and facts that were found while making them.

    `text` must tell this build from any other with the same source. None means that nothing can.
    """
    if text is None or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return build()
    key = identity.key_of(text + identity.compiler_facts(), [*functions, stored])
    if content := shelf.read(_KIND, key):
        with contextlib.suppress(Exception):  # whatever is wrong with it, it can be built again
            return _loaded(content)
    with _kept_from_jaxs_cache():
        programs, facts = build()
    with contextlib.suppress(Exception):  # a callback into Python, say, cannot be stored
        shelf.write(_KIND, key, pickle.dumps(([_packed(p) for p in programs], facts)))
    return programs, facts


def keep_compiled(
    function: Callable[..., T], key: str | None, *others: Callable[..., Any]
) -> Callable[..., T]:
    """`jax.jit(function)` for calls from Python, whose program a later process finds on disk.

    The stored program is replaced when `key`, the arguments' shapes, an installed package, the
    source around `function` and the `others`, JAX's settings or the hardware change. `key` must
    cover all else that it depends on, such as what it closes over. With None, nothing is stored.
    """
    checks.check_function("function", function)
    checks.check_instance("key", key, str, type(None))
    programs: dict[str, jax.stages.Compiled] = {}

    def call(*arguments: Any) -> T:
        arguments = trees.as_arrays("arguments", arguments)
        if (forms := forms_of(arguments)) not in programs:
            text = None if key is None else f"{key} {getattr(function, '__qualname__', '')} {forms}"
            built = stored(
                text,
                [function, *others],
                lambda: ([jax.jit(function).lower(*arguments).compile()], None),
            )
            programs[forms] = built[0][0]
        return programs[forms](*arguments)

    return call


def forms_of(tree: Any) -> str:
    """The structure, shapes and dtypes of a tree."""
    return f"{jax.tree.structure(tree)} {[jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]}"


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


def _packed(program: jax.stages.Compiled) -> Any:
    executable: Any = program.runtime_executable()
    packed, devices = serialize_executable.serialize(program), executable.local_devices()
    if devices[0].platform == "cpu" and not any(mark in packed[0] for mark in _OBJECT_FILES):
        raise ValueError("it came from JAX's cache, without its machine code")
    return packed, [device.id for device in devices]


def _loaded(content: bytes) -> tuple[Programs, Any]:
    packed, facts = pickle.loads(content)
    if b"lapack_" in content:  # its routines are only registered once something has lowered one
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), jnp.float32))
    devices = {device.id: device for device in jax.local_devices()}
    load: Any = serialize_executable.deserialize_and_load
    return [load(*p, execution_devices=[devices[i] for i in ids]) for p, ids in packed], facts
