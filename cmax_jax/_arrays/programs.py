"""Traced functions as values: taking them apart, and running them again."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.custom_batching import custom_vmap
from jax.extend import core

Arrays = list[jax.Array]


class Program(NamedTuple):
    """A call, traced. It captures no tracer: those that the function closed over lead its inputs.

    They may be batched or differentiated, and a transformation's rule sees only arguments.
    """

    jaxpr: Any
    inputs: Arrays
    result: Any  # the structure of the function's result

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> "Program":
        """Traces `function(*arguments)`."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves, result = jax.tree.leaves(arguments), jax.tree.structure(shapes)
        captured = [const for const in traced.consts if isinstance(const, jax.core.Tracer)]
        if not captured:
            return Program(traced, leaves, result)

        def reopened(*inputs: jax.Array) -> Arrays:
            given = iter(inputs)
            consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
            return jax.core.eval_jaxpr(traced.jaxpr, consts, *given)

        return Program(jax.make_jaxpr(reopened)(*captured, *leaves), [*captured, *leaves], result)

    def flat(self, *inputs: jax.Array) -> Arrays:
        """The leaves of the result for these inputs."""
        return core.jaxpr_as_fun(self.jaxpr)(*inputs)

    def unflatten(self, outputs: Sequence[jax.Array]) -> Any:
        """The result that has these leaves."""
        return jax.tree.unflatten(self.result, outputs)


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a call, a loop or a branch."""
    return [p for p in jax.tree.leaves(list(equation.params.values())) if hasattr(p, "eqns")]


def equations(jaxpr: Any, descend: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """Those of a jaxpr, and those inside each one that `descend` accepts."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation) if descend(equation) else ():
            yield from equations(inner, descend)


def can_be_hidden(jaxpr: Any) -> bool:
    """Whether it may sit inside a custom batching rule, where no other transformation looks.

    `checkify` has to find its checks, and a named `vmap` its collectives.
    """
    return all("Debug" in type(effect).__name__ for effect in jaxpr.effects)


def vmap_sharing(
    function: Callable[..., Arrays], batched: Sequence[bool], *inputs: jax.Array
) -> tuple[Arrays, list[bool]]:
    """`vmap` over the inputs marked `batched`, and which of the results differ between lanes.

    The others get no leading axis. They may be large, and must not be repeated.
    """
    varying: list[bool] = []

    @custom_vmap
    def probe(outputs: Arrays) -> Arrays:
        return outputs

    @probe.def_vmap
    def probe_batched(size: int, batched: list[Any], outputs: Arrays) -> tuple[Arrays, Any]:
        varying[:] = batched[0]
        return outputs, batched[0]

    def sorted_out(*inputs: jax.Array) -> tuple[Arrays, Arrays]:
        outputs = function(*inputs)
        varying[:] = [False] * len(outputs)
        probe(list(map(jax.lax.stop_gradient, outputs)))
        pairs = list(zip(outputs, varying, strict=True))
        return [x for x, own in pairs if own], [x for x, own in pairs if not own]

    axes = tuple(0 if has_lanes else None for has_lanes in batched)
    own, shared = map(iter, jax.vmap(sorted_out, axes, (0, None))(*inputs))
    return [next(own if differs else shared) for differs in varying], varying
