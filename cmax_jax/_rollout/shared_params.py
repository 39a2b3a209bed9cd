"""The params that every trial of a batch has in common, which its lanes do not copy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cmax_jax._arrays import trees
from cmax_jax._arrays.programs import Arrays, merged, split, vmap_sharing
from cmax_jax._arrays.types import PyTree


@dataclasses.dataclass(frozen=True)
class SharedParams:
    """Splits params into the leaves that depend on the trial's number, and those that do not."""

    params_of: Callable[[jax.Array], PyTree]
    structure: Any
    is_own: list[bool]

    @staticmethod
    def among(params_of: Callable[[jax.Array], PyTree]) -> "SharedParams":
        """Finds out which is which, without computing any."""

        def arrays(number: jax.Array) -> PyTree:
            return trees.as_arrays("params", params_of(number))

        structure: Any = jax.tree.structure(jax.eval_shape(arrays, jnp.int32(0)))
        is_own: list[bool] = []

        def probe(numbers: jax.Array) -> None:
            is_own[:] = vmap_sharing(lambda n: jax.tree.leaves(arrays(n)), [True], numbers)[1]

        if structure.num_leaves:
            jax.eval_shape(probe, jnp.zeros(2, jnp.int32))
        return SharedParams(arrays, structure, is_own)

    def own(self, params: PyTree) -> Arrays:
        """What a lane keeps."""
        return split(self.is_own, jax.tree.leaves(params))[0]

    def shared(self) -> Arrays:
        """The rest."""
        if all(self.is_own):
            return []
        return split(self.is_own, jax.tree.leaves(self.params_of(jnp.int32(0))))[1]

    def whole(self, own: Arrays, shared: Arrays) -> PyTree:
        """Both together again."""
        return jax.tree.unflatten(self.structure, merged(self.is_own, own, shared))
