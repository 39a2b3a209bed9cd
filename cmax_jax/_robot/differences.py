"""How a saved memory differs from the task that it is opened for, in words."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cmax_jax._arrays import trees
from cmax_jax._arrays.names import named
from cmax_jax._arrays.types import PyTree

_MOST_NAMED = 4
_ROUNDING = 1e-5
"""Fingerprints that agree this closely are the same: another machine may round differently."""


def raw(leaf: Any) -> Any:
    """An array as a file holds it, which for a PRNG key is its bits."""
    return jax.random.key_data(leaf) if trees.is_key(leaf) else leaf


def of_arrays(name: str, there: PyTree, here: PyTree) -> str:
    """Which arrays of two trees of the same shapes differ, and how. Empty if none does."""
    saved, wanted = named(there, name), named(here, name)
    return _listed([_numbers(key, raw(saved[key]), raw(wanted[key]), 0) for key in wanted])


def of_fingerprints(there: Mapping[str, Any], here: Mapping[str, Any]) -> str:
    """The same for two of `Domain.fingerprint`, as JSON holds them."""

    def difference(name: str) -> str:
        old, new = there.get(name, "absent"), here.get(name, "absent")
        if isinstance(old, str) or isinstance(new, str) or np.shape(old) != np.shape(new):
            return f"{name} is {old!s:.80} there and {new!s:.80} here" * (old != new)
        return _numbers(name, old, new, _ROUNDING)

    return _listed([difference(name) for name in {**here, **there}])


def _numbers(name: str, there: Any, here: Any, tolerance: float) -> str:
    there, here = np.asarray(there), np.asarray(here)
    places = np.argwhere(~np.isclose(there, here, tolerance / 10, tolerance, equal_nan=True))
    if not len(places):
        return ""
    at = tuple(places[0].tolist())
    count = f" ({len(places)} of its {here.size} numbers differ)" * (len(places) > 1)
    return f"{name}{[*at] or ''} is {there[at]!s} there and {here[at]!s} here{count}"


def _listed(differences: list[str]) -> str:
    found = [*filter(None, differences)]
    more = len(found) - _MOST_NAMED
    return "; ".join(found[:_MOST_NAMED] + [f"and {more} more"] * (more > 0))
