"""Successors computed once for all lanes, trials and runs."""

import concurrent.futures
import functools
import os
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import State
from cmax_jax._stored import identity, shelf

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
        key: Keeps the table on disk. It must change with the data behind these functions, such as
            a scene. Their source and the installed packages are covered already.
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
        build = functools.partial(_simulate_all, one_class, num_classes, x64)
        if key is None:
            return build()
        text = f"{key} {num_classes} {x64} {jax.local_devices()[0].device_kind}"
        name = identity.key_of(text, [simulate, example])
        if content := shelf.read(_KIND, name):
            leaves = pickle.loads(content)
            structure = jax.tree.structure(jax.eval_shape(lambda: (example(jnp.int32(0))[0],) * 2))
            return jax.tree.unflatten(structure, leaves)
        built = build()
        shelf.write(_KIND, name, pickle.dumps(jax.tree.leaves(built)))
        return built

    def look_up(state: State, action: jax.Array) -> State:
        number = checks.checked_scalar("classify's result", classify(state, action), jnp.int32)
        rows = jax.tree.map(jnp.asarray, table(jnp.result_type(float) == jnp.float64))
        return transfer(
            state, action, *trees.computed_once(trees.take(rows, trees.computed_once(number)))
        )

    return look_up


def _simulate_all(function: Callable[[jax.Array], Any], count: int, x64: bool) -> Any:
    """In other threads, which use all the cores and are outside whatever is being traced here."""
    size = min(count, _CHUNK)

    def compile_chunk() -> Callable[[np.ndarray], Any]:
        with jax.enable_x64(x64):
            return jax.jit(jax.vmap(function)).lower(np.zeros(size, np.int32)).compile()

    def run(first: int) -> Any:
        with jax.enable_x64(x64):
            return jax.device_get(compiled(np.arange(first, first + size, dtype=np.int32) % count))

    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as threads:
        compiled = threads.submit(compile_chunk).result()
        chunks = list(threads.map(run, range(0, count, size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *chunks)
