"""Where a user's transformations meet the library's loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.experimental import checkify

from cmax_jax._arrays import meshes
from cmax_jax._arrays.programs import (
    Arrays,
    Program,
    can_be_hidden,
    effects_needing_sight,
    equations,
    vmap_sharing,
)

T = TypeVar("T")


def sealed(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as one operation, whose results are constants to `grad`.

    `checkify` sees the user's own checks in it. Its automatic ones stay out, since dropping a write
    out of range, or masking a NaN, is how fixed-size programs branch.
    """
    with meshes.within_mesh_of(arguments):
        return _sealed(jax.jit(function), *meshes.replicated(arguments))


def _sealed(function: Callable[..., T], *arguments: Any) -> T:
    program = Program.of(function, *arguments)
    mesh = jax.sharding.get_abstract_mesh()
    # On an explicit mesh it may be traced anew below, which would give its checks new codes.
    if _has_only_checks(program.jaxpr) and not mesh.explicit_axes:
        error, result = sealed(checkify.checkify(function), *arguments)
        checkify.check_error(error)
        return result
    inputs = list(map(jax.lax.stop_gradient, program.inputs))
    if not can_be_hidden(program.jaxpr):
        return program.unflatten(program.flat(*inputs))
    structure: Any = jax.tree.structure(arguments)

    def flat(*inputs: jax.Array) -> Arrays:
        captured = len(inputs) > structure.num_leaves
        if captured or jax.sharding.get_abstract_mesh() == mesh:
            return program.flat(*inputs)
        # On a mesh the lanes have other types, for which it has to be traced anew.
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, inputs)))

    @custom_vmap
    def run(inputs: Arrays) -> Arrays:
        return program.flat(*inputs)

    @run.def_vmap
    def run_batched(size: int, batched: list[Any], inputs: Arrays) -> tuple[Arrays, list[bool]]:
        varying: list[bool] = []

        def all_lanes() -> Arrays:
            outputs, varying[:] = vmap_sharing(flat, batched[0], *inputs)
            return outputs

        return sealed(all_lanes), varying

    return program.unflatten(run(inputs))


def _has_only_checks(jaxpr: Any) -> bool:
    """Whether `checkify.check` is all that keeps it from being hidden."""
    if effects_needing_sight(jaxpr) != {"ErrorEffect"}:
        return False
    # A `debug_check` does nothing outside `checkify`, so it must not become a real one.
    return not any(e.primitive.name == "check" and e.params["debug"] for e in equations(jaxpr))
