"""A primitive that marks part of a program as a candidate for one kernel.

Every transformation sees the program as it was written. Only when it is lowered for a CPU, with its
final shapes, are its operations admitted and the stand-ins put in.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core, source_info_util
from jax.interpreters import ad, batching, mlir

from cmax_jax._arrays import meshes
from cmax_jax._arrays.fuse import admission, kernel
from cmax_jax._arrays.fuse.admission import NATIVE, Rule, Rules
from cmax_jax._arrays.fuse.rewrite import evaluate, has_body
from cmax_jax._arrays.programs import (
    Arrays,
    Program,
    equations,
    inner_jaxprs,
    merged,
    split,
    vmap_sharing,
)

T = TypeVar("T")
PRIMITIVE = "cmax_kernel"
SET_ASIDE = "no kernel: "
"""Begins the name of the `jit` that holds a region which was never a candidate."""

_NESTED: Rules = {PRIMITIVE: Rule("jaxpr kind", objection=lambda e: obstacle(**e.params))}
_FINISHED: Rules = {**NATIVE, **_NESTED, "xla_metadata_value": Rule("xla_metadata_kvs")}


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """How a region is to be treated."""

    name: str
    rules: Rules = dataclasses.field(repr=False)
    most_elements: float = math.inf  # in any one array
    most_nested: float = math.inf  # operations in the kernels within it
    one_at_a_time: bool = False  # under `vmap`


def in_one_kernel(kind: Kind, function: Callable[[jax.Array], T]) -> T:
    """`function(true)`, as one kernel on a CPU if its operations allow."""
    program = Program.of(function, jnp.bool_(True))
    *inputs, _ = program.inputs
    if meshes.varying_axes(inputs):  # in a kernel, `true` is computed from them
        program = Program.of(function, _true(inputs))
        *inputs, _ = program.inputs
    if kernel.unavailable() or program.jaxpr.effects:
        plain = functools.partial(_plain, jaxpr=program.jaxpr)
        plain.__name__ = SET_ASIDE + kind.name  # type: ignore[attr-defined]
        return program.unflatten(jax.jit(plain)(*inputs))
    return program.unflatten(_primitive().bind(*inputs, jaxpr=program.jaxpr, kind=kind))


def obstacle(jaxpr: Any, kind: Kind) -> str | None:
    """What keeps a region from being a kernel, if anything does."""
    finished = _finished(jaxpr, kind)
    return finished if isinstance(finished, str) else None


def _first_objection(jaxpr: Any, rules: Rules, caller: str = "") -> str | None:
    """The first operation that the rules do not admit, and where it was written."""
    for equation in jaxpr.eqns:
        objection = admission.objection(rules, equation)
        if not (objection or has_body(equation)):
            continue
        place = source_info_util.summarize(equation.source_info) or caller
        if objection:
            nested = equation.primitive.name == PRIMITIVE
            return objection if nested or not place else f"{objection}, at {place}"
        for body in inner_jaxprs(equation):
            if objection := _first_objection(body, rules, place):
                return objection
    return None


_verdicts: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _finished(jaxpr: Any, kind: Kind) -> Any:
    """The jaxpr of the kernel, or a sentence on why there is none."""
    verdicts = _verdicts.setdefault(jaxpr, {})
    if kind not in verdicts:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            verdicts[kind] = _finish(_expanded(jaxpr), kind)
    return verdicts[kind]


def _finish(jaxpr: Any, kind: Kind) -> Any:
    *inputs, _ = jaxpr.in_avals
    rules = {**NATIVE, **_NESTED, **kind.rules}
    if objection := _first_objection(jaxpr, rules) or next(_excesses(jaxpr, kind), None):
        return objection
    if not inputs or not all(array.size for array in inputs):
        return "it has an empty input, or none"

    def body(true: jax.Array, *inputs: jax.Array) -> Arrays:
        return evaluate(rules, jaxpr, *inputs, true)

    finished = jax.make_jaxpr(functools.partial(kernel.call, body))(*inputs)
    objection = _first_objection(finished, _FINISHED) or next(_excesses(finished, kind), None)
    return f"in a stand-in, {objection}" if objection else finished


def _excesses(jaxpr: Any, kind: Kind) -> Iterator[str]:
    nested = 0
    for equation in equations(jaxpr, has_body):
        if equation.primitive.name == PRIMITIVE:
            nested += sum(1 for _ in equations(equation.params["jaxpr"]))
        size = max((variable.aval.size for variable in equation.outvars), default=0)
        if size > kind.most_elements:
            yield f"{equation.primitive.name} makes {size} elements, over {kind.most_elements}"
    if nested > kind.most_nested:
        yield f"it holds simulators of {nested} operations, which compile faster apart"


def _expanded(jaxpr: Any) -> Any:
    """Newer JAX keeps some functions, such as `jnp.nonzero`, whole until they are lowered."""
    if not jaxpr.jaxpr.is_high:
        return jaxpr
    return jax.jit(core.jaxpr_as_fun(jaxpr)).trace(*jaxpr.in_avals).lojax.jaxpr


def _true(inputs: Any) -> jax.Array:
    return meshes.varying_like(jnp.bool_(True), inputs)


def _plain(*inputs: jax.Array, jaxpr: Any, kind: Kind | None = None) -> Arrays:
    return core.jaxpr_as_fun(jaxpr)(*inputs, _true(inputs))


def _lower_for_cpu(context: Any, *inputs: Any, jaxpr: Any, kind: Kind) -> Any:
    if _is_partitioned(context.module_context.axis_context) or obstacle(jaxpr, kind):
        return mlir.lower_fun(_plain)(context, *inputs, jaxpr=jaxpr)
    return mlir.lower_fun(core.jaxpr_as_fun(_finished(jaxpr, kind)))(context, *inputs)


def _is_partitioned(axes: Any) -> bool:
    """Whether XLA may spread the region over devices, and so put collectives into it."""
    if hasattr(axes, "manual_axes"):
        return any(n > 1 for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)
    return axes.num_devices > 1


def _batched(inputs: Arrays, axes: Any, *, jaxpr: Any, kind: Kind) -> tuple[Arrays, Any]:
    batched = [axis is not None for axis in axes]
    inputs = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(inputs, axes, strict=True)]
    if meshes.any_sharded(inputs):
        outputs = jax.vmap(
            functools.partial(_plain, jaxpr=jaxpr), [0 if b else None for b in batched]
        )(*inputs)
        return outputs, [0] * len(outputs)
    if kind.one_at_a_time and not obstacle(jaxpr, kind):
        own, shared = split(batched, inputs)

        def one(own: Arrays) -> Arrays:
            return _primitive().bind(*merged(batched, own, shared), jaxpr=jaxpr, kind=kind)

        outputs = jax.lax.map(one, own)
        return outputs, [0] * len(outputs)
    varying: list[bool] = []

    def all_lanes(true: jax.Array) -> Arrays:
        outputs, varying[:] = vmap_sharing(
            core.jaxpr_as_fun(jaxpr), [*batched, False], *inputs, meshes.varying_like(true, inputs)
        )
        return outputs

    outputs = in_one_kernel(kind, all_lanes)
    return outputs, [0 if differs else None for differs in varying]


def _differentiated(primals: Any, tangents: Any, *, jaxpr: Any, kind: Kind) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_plain, jaxpr=jaxpr), tuple(primals), tangents)


@functools.cache
def _primitive() -> core.Primitive:
    """Made on first use, so that none of this is touched on a release that was not tested."""
    from jax._src import checkify

    def checked(*arguments: Any, jaxpr: Any, kind: Kind) -> Any:
        count = len(arguments) - len(jaxpr.in_avals) + 1
        *context, error, enabled = arguments[:count]
        inputs = *arguments[count:], _true(arguments[count:])
        return checkify.checkify_jaxpr(*context, jaxpr, enabled, error, *inputs)

    primitive: Any = core.Primitive(PRIMITIVE)
    primitive.multiple_results = True
    primitive.is_high = lambda *_, **__: False
    primitive.def_impl(_plain)
    primitive.def_abstract_eval(lambda *_, jaxpr, kind: jaxpr.out_avals)
    mlir.register_lowering(primitive, mlir.lower_fun(_plain))
    mlir.register_lowering(primitive, _lower_for_cpu, platform="cpu")
    batching.primitive_batchers[primitive] = _batched
    ad.primitive_jvps[primitive] = _differentiated
    checkify.error_checks[primitive] = checked
    return primitive
