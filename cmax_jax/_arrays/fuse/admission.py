"""Which operations may be in a kernel. Whatever is not positively known here may not.

An operation is known by its primitive, all its parameters, its dtypes and its sizes.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax import lax

LIBRARY_SIZE = 4096
"""XLA hands a reduction of so many floats or bytes to a library, which a kernel cannot call."""

_WHOLE = frozenset("bool int8 int16 int32 int64 uint8 uint16 uint32 uint64".split())
FLOATS = frozenset(["float32", "float64"])
NUMBERS = _WHOLE - {"bool"} | FLOATS
PLAIN = _WHOLE | FLOATS
_WITH_KEYS = PLAIN | {"key<fry>"}

Test = Callable[[Any], bool]


class Rule(NamedTuple):
    """What is known of a primitive."""

    free: str = ""  # the parameters that may have any value
    tested: Mapping[str, Test] = {}
    dtypes: frozenset[str] = _WITH_KEYS
    objection: Callable[[Any], str | None] = lambda equation: None  # to its sizes, say
    stand_in: Callable[..., Any] | None = None  # takes its operands and parameters


Rules = Mapping[str, Rule]


def objection(rules: Rules, equation: Any) -> str | None:
    """Why an equation may not be in a kernel, leaving aside the jaxprs inside it."""
    name, rule = equation.primitive.name, rules.get(equation.primitive.name)
    if rule is None:
        return f"{name} is not known to work in a kernel"
    for key, value in equation.params.items():
        test = rule.tested.get(key) or _ALWAYS_TESTED.get(key)
        if not (key in rule.free.split() or (test and test(value))):
            shown = "a function" if hasattr(value, "eqns") else f"{value!r:.60}"
            return f"{name} has {key} = {shown}"
    for variable in (*equation.invars, *equation.outvars):
        dtype = str(getattr(variable.aval, "dtype", variable.aval))
        if dtype not in rule.dtypes:
            return f"{name} works on {dtype}"
        if not all(isinstance(side, int) for side in variable.aval.shape):
            return f"{name} has a symbolic shape"
    if equation.ctx.xla_metadata or getattr(equation.ctx, "compute_type", None):
        return f"{name} carries instructions for XLA"
    return rule.objection(equation)


def is_none(value: Any) -> bool:
    """The test of a parameter that must be left out."""
    return value is None


def _unsharded(sharding: Any) -> bool:
    spec = getattr(sharding, "spec", None)
    return sharding is None or (spec is not None and all(axis is None for axis in spec))


def _unspecified(shardings: Any) -> bool:
    return all(type(sharding).__name__ == "UnspecifiedValue" for sharding in shardings)


def _large_reduction(equation: Any) -> str | None:
    operand = equation.invars[0].aval
    if str(operand.dtype) in FLOATS | {"int8", "uint8"} and operand.size >= LIBRARY_SIZE:
        amount = f"{operand.size} of {operand.dtype}"
        return f"{equation.primitive.name} covers {amount}, over {LIBRARY_SIZE - 1}"
    return None


def _is_threefry(implementation: Any) -> bool:
    return implementation.name == "threefry2x32"


_ALWAYS_TESTED: Mapping[str, Test] = {
    "accuracy": is_none,
    "out_dtype": is_none,
    "out_sharding": _unsharded,
    "sharding": _unsharded,
}
_MODES = (
    lax.GatherScatterMode.CLIP,
    lax.GatherScatterMode.FILL_OR_DROP,
    lax.GatherScatterMode.PROMISE_IN_BOUNDS,
)
_INDEXING = "dimension_numbers indices_are_sorted unique_indices"
_ELEMENTWISE = """
    abs acos add add_any and asin atan atan2 ceil clamp copy cos div eq exp expm1 floor ge gt
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub tan tanh xor
"""
_FREE = {
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "closed_call": "call_jaxpr",
    "concatenate": "dimension",
    "cond": "branches",
    "convert_element_type": "new_dtype weak_type",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vmap_call": "call rule in_tree out_tree",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "empty": "shape dtype",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "optimization_barrier": "",
    "pad": "padding_config",
    "pvary": "axes",
    "random_fold_in": "",
    "random_split": "shape",
    "random_unwrap": "",
    "reshape": "new_sizes dimensions",
    "rev": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "unstack": "axis",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
_REDUCTIONS = {
    "argmax": "axes index_dtype",
    "argmin": "axes index_dtype",
    "cumsum": "axis reverse",
} | {f"reduce_{name}": "axes" for name in ("and", "max", "min", "or", "prod", "sum")}

NATIVE: Rules = {
    **dict.fromkeys(_ELEMENTWISE.split(), Rule()),
    **{name: Rule(free) for name, free in _FREE.items()},
    **{name: Rule(free, objection=_large_reduction) for name, free in _REDUCTIONS.items()},
    **dict.fromkeys(["random_seed", "random_wrap"], Rule(tested={"impl": _is_threefry})),
    "random_bits": Rule("bit_width shape", {"num_streams": lambda streams: streams == 1}),
    "gather": Rule(f"{_INDEXING} slice_sizes fill_value", {"mode": _MODES.__contains__}),
    "jit": Rule(
        "jaxpr name donated_invars ctx_mesh keep_unused inline",
        {
            "in_shardings": _unspecified,
            "out_shardings": _unspecified,
            "in_layouts": lambda layouts: all(map(is_none, layouts)),
            "out_layouts": lambda layouts: all(map(is_none, layouts)),
            "compiler_options_kvs": lambda options: not options,
        },
    ),
}
"""The primitives that need no runtime."""


def scatter_rule(combiner: str | None, stand_in: Callable[..., Any]) -> Rule:
    """The rule of a scatter that overwrites, or combines old and new by the primitive named."""

    def is_plain(update: Any) -> bool:
        # The primitive's name says nothing: `x.at[i].apply(f)` is a scatter with f in here.
        if update is None or combiner is None:
            return update is None and combiner is None
        steps = [(e.primitive.name, [*e.invars], [*e.outvars]) for e in update.eqns]
        return steps == [(combiner, [*update.invars], [*update.outvars])]

    tested = {"mode": _MODES.__contains__, "update_jaxpr": is_plain}
    tested["update_consts"] = lambda consts: not jax.tree.leaves(consts)
    return Rule(_INDEXING, tested, NUMBERS if combiner else PLAIN, stand_in=stand_in)
