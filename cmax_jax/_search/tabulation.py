"""Successors computed once for all lanes, trials and runs."""

import concurrent.futures
import functools
import os
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.typing import ArrayLike

from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import State
from cmax_jax._stored import shelf
from cmax_jax._stored.traces import digest_of, trace_of

MAX_CLASSES = 2**24
_CHUNK = 4096
_KIND = "tables"


def tabulate(
    simulate: Callable[[State, jax.Array], State],
    *,
    num_classes: int,
    classify: Callable[[State, jax.Array], ArrayLike],
    example: Callable[[jax.Array], tuple[State, ArrayLike]],
    transfer: Callable[[State, jax.Array, State, State], State],
    key: str | None = None,
) -> Callable[[State, jax.Array], State]:
    """An expensive `(state, action) -> next state` as a look-up, given which moves behave alike.

    One move of each class is simulated, when the result is first called or traced. The table is a
    constant of the program, so every lane and trial shares it.

    Args:
        simulate: The expensive function. It has no `params`, since the table could not follow them.
        num_classes: How many classes of moves there are.
        classify: `(state, action) -> int` below `num_classes`.
        example: `(class) -> (state, action)`, the move that stands for it.
        transfer: `(state, action, before, after) -> next state`, given that the example of the
            move's class led from `before` to `after`.
        key: Any string keeps the table on disk. It is made again whenever the trace of `simulate`
            and `example` changes. A table is not kept if they call code outside JAX, as `on_host`
            does, since an edit to that code would go unseen.
    """
    functions = {
        "simulate": simulate,
        "classify": classify,
        "example": example,
        "transfer": transfer,
    }
    for name, function in functions.items():
        checks.check_function(name, function)
    checks.check_count("num_classes", num_classes, most=MAX_CLASSES)
    checks.check_instance("key", key, str, type(None))

    def one_class(number: jax.Array) -> tuple[State, State]:
        state, action = trees.as_arrays("example's result", example(number))
        return state, trees.conform("simulate's result", simulate(state, action), state, "example")

    @functools.cache
    def table(x64: bool) -> tuple[State, State]:
        return _table(one_class, num_classes, x64, keep=key is not None)

    def look_up(state: State, action: jax.Array) -> State:
        number = checks.checked_scalar("classify's result", classify(state, action), jnp.int32)
        rows = jax.tree.map(jnp.asarray, table(jnp.result_type(float) == jnp.float64))
        return transfer(
            state, action, *trees.computed_once(trees.take(rows, trees.computed_once(number)))
        )

    return look_up


def _table(function: Callable[[jax.Array], Any], count: int, x64: bool, keep: bool) -> Any:
    """In other threads, which use all the cores and are outside whatever is being traced here."""
    size = min(count, _CHUNK)

    def in_mode(work: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return work(*arguments)

    def run(first: int) -> Any:
        return jax.device_get(compiled(np.arange(first, first + size, dtype=np.int32) % count))

    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as threads:

        def aside(work: Callable[..., Any], *arguments: Any) -> Any:
            return threads.submit(in_mode, work, *arguments).result()

        lowered = aside(jax.jit(jax.vmap(function)).lower, np.zeros(size, np.int32))
        name = _name(lowered, count) if keep else None
        if name and (content := shelf.read(_KIND, name)):
            return jax.tree.unflatten(lowered.out_tree, pickle.loads(content))
        compiled = aside(lowered.compile)
        chunks = list(threads.map(functools.partial(in_mode, run), range(0, count, size)))
    table = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *chunks)
    if name:
        shelf.write(_KIND, name, pickle.dumps(jax.tree.leaves(table)))
    return table


def _name(lowered: jax.stages.Lowered, count: int) -> str | None:
    digest, complete = trace_of(lowered)
    machine = jaxlib.__version__, jax.local_devices()[0].device_kind
    return digest_of(digest, str(count), *machine) if complete else None
