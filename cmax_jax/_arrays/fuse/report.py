"""Telling a user which parts of a program became kernels."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax

from cmax_jax._arrays import checks
from cmax_jax._arrays.fuse import kernel, region
from cmax_jax._arrays.programs import equations, inner_jaxprs


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A part of a program that tries to be one CPU kernel.

    Attributes:
        name: `act`, `rollout`, or `fuse(f)` for a function `f`.
        obstacle: Why it runs as plain XLA instead, or None if it is a kernel.
    """

    name: str
    obstacle: str | None

    def __str__(self) -> str:
        verdict = f"plain XLA, since {self.obstacle}" if self.obstacle else "one kernel"
        return f"{self.name}: {verdict}"


def kernels(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> list[Kernel]:
    """Which parts of `function(*arguments, **keywords)` become CPU kernels, and what stops others.

    It traces the call, and runs nothing. The answer depends on the shapes, those of a batch too.
    """
    checks.check_function("function", function)
    traced = jax.make_jaxpr(lambda *arrays: _call(function, arguments, keywords, arrays))
    leaves = jax.tree.leaves((arguments, keywords))
    return list(dict.fromkeys(_regions(traced(*filter(_is_array, leaves)))))


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "shape") and hasattr(leaf, "dtype")


def _call(function: Callable[..., Any], arguments: Any, keywords: Any, arrays: Any) -> None:
    """Calls with these arrays in place of the old ones. Agents and counts stay as they are."""
    given = iter(arrays)
    arguments, keywords = jax.tree.map(
        lambda leaf: next(given) if _is_array(leaf) else leaf, (arguments, keywords)
    )
    function(*arguments, **keywords)


def _regions(jaxpr: Any) -> Iterator[Kernel]:
    for equation in equations(jaxpr):
        name = str(equation.params.get("name"))
        if equation.primitive.name == region.PRIMITIVE:
            yield Kernel(equation.params["kind"].name, region.obstacle(**equation.params))
        elif name.startswith(region.SET_ASIDE):
            (body,) = inner_jaxprs(equation)
            effectful = (e.primitive.name for e in equations(body) if e.effects)
            innermost = [*effectful] or ["something"]
            reason = kernel.unavailable() or f"{innermost[-1]} has a side effect"
            yield Kernel(name.removeprefix(region.SET_ASIDE), reason)
