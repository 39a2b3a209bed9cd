"""Traced functions as values: taking them apart, and running them again."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.extend import core

from cmax_jax._arrays import meshes

T = TypeVar("T")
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
    return not effects_needing_sight(jaxpr)


def effects_needing_sight(jaxpr: Any) -> set[str]:
    """The kinds of its effects that some transformation may have to see."""
    kinds = {type(effect).__name__ for effect in jaxpr.effects}
    return kinds - {"DebugEffect", "NoDCEEffect", "OrderedDebugEffect"}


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

    def one_lane(own: Arrays, shared: Arrays) -> tuple[Arrays, Arrays]:
        outputs = function(*merged(batched, own, shared))
        varying[:] = [False] * len(outputs)
        probe(list(map(jax.lax.stop_gradient, outputs)))
        return split(varying, outputs)

    all_lanes = jax.vmap(one_lane, (0, None), (0, None))
    own, shared = meshes.on_each_shard(all_lanes, *split(batched, inputs))
    return merged(varying, own, shared), varying


def split(marks: Sequence[bool], items: Sequence[T]) -> tuple[list[T], list[T]]:
    """The marked items, and the others."""
    pairs = list(zip(items, marks, strict=True))
    return [x for x, mark in pairs if mark], [x for x, mark in pairs if not mark]


def merged(marks: Sequence[bool], marked: Sequence[T], others: Sequence[T]) -> list[T]:
    """The inverse of `split`."""
    sources = iter(others), iter(marked)
    return [next(sources[mark]) for mark in marks]
