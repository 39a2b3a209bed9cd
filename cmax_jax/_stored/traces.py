"""The digest of a traced program. No edit can change what it computes and leave the digest."""

import functools
import hashlib
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from cmax_jax._arrays import trees

_CALLING_CONVENTION = (
    "kept_var_idx",  # unused arguments are dropped, so `x` and `y` of (x, y) have the same text
    "global_in_avals",
    "global_out_avals",
    "in_shardings",
    "out_shardings",
    "in_layouts",
    "out_layouts",
    "committed",
)
_SYMBOL = r'@(?<!custom_call @)("[^"]*"|[\w$.-]+)'
_OUTSIDE_CALL = re.compile(
    r'(?:custom_call @"?+|call_target_name = ")'
    r"(?!lapack_|(?:cu|hip)(?:solver|blas|sparse|dnn)?_|xla\.sdy\.|mhlo\.|Sharding|SPMD)"
)
"""A call to anything but JAX's own linear algebra, random numbers and annotations."""


class Trace(NamedTuple):
    """What is known of a lowered program."""

    digest: str  # of its operations, its constants and how it is called
    complete: bool  # false if it also runs code that is not in it, such as a Python callback


def trace_of(lowered: jax.stages.Lowered) -> Trace:
    """Leaves out the names of functions and the lines that they are on."""
    text = lowered.as_text()
    parts = [*_functions(text), repr(jax.tree.leaves(lowered.args_info))]
    complete = not _OUTSIDE_CALL.search(text)
    try:  # JAX has no public way to ask for these
        lowering: Any = lowered._lowering
        facts = lowering.compile_args
        parts += [repr(facts[name]) for name in _CALLING_CONVENTION]
        parts.append(repr([device.id for device in lowering._device_list or ()]))
        # JAX 0.12 passes large constants as hidden arguments, so the text has only their shapes.
        parts += map(array_digest, lowering.const_args)
        complete &= not (facts["host_callbacks"] or facts["mut"])
    except (AttributeError, KeyError):
        complete = False
    return Trace(digest_of(*parts), complete)


def digest_of(*texts: str) -> str:
    """SHA-256, in hexadecimal."""
    return hashlib.sha256("\0".join(texts).encode(errors="backslashreplace")).hexdigest()


def _functions(text: str) -> list[str]:
    """The module's heading and the digest of each distinct function, with `main` first.

    A callee counts by its content, since its name, and whether two equal ones are merged, depend on
    what the process has traced before.
    """
    module, _, resources = text.rpartition("\n}")
    heading, *pieces = re.split(rf"\n  func\.func (?:\w+ )?{_SYMBOL}", module)
    bodies = dict(zip(pieces[::2], pieces[1::2], strict=True))

    @functools.cache
    def content(name: str) -> str:
        if name not in bodies:
            return name
        return digest_of(re.sub(_SYMBOL, lambda symbol: content(symbol[1]), bodies[name]))

    return [heading, resources, content("main"), *sorted({*map(content, bodies)})]


def array_digest(array: Any) -> str:
    """That of its numbers alone."""
    numbers = np.asarray(jax.random.key_data(array) if trees.is_key(array) else array)
    return hashlib.sha256(numbers.tobytes()).hexdigest()
