"""A domain as bytes, for a worker that has the same packages but none of the user's files.

The domain is built on the client, so its maps and meshes travel as the arrays that it made of them.
"""

import contextlib
import functools
import importlib.metadata
import io
import pickle
import pkgutil
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import jax

from cmax_jax._stored import identity

_PACKAGES = ("cmax-jax", "jax", "jaxlib", "flax", "optax", "mujoco", "mujoco-mjx")
_CACHED_FUNCTION = type(functools.cache(print))


def versions() -> dict[str, str]:
    """All that must be the same on both sides, for a parcel to open and give the same results."""
    return {
        "Python": "{}.{}".format(*sys.version_info),
        **{name: importlib.metadata.version(name) for name in _PACKAGES},
        "the source of cmax-jax": identity.our_source()[:12],
        "JAX_ENABLE_X64": str(jax.config.read("jax_enable_x64")),
    }


def packed(thing: Any) -> bytes:
    """With the code of the user's own modules, and whatever data that code refers to."""
    own = [module for module in list(sys.modules.values()) if _is_the_users(module)]
    with contextlib.ExitStack() as stack, io.BytesIO() as file:
        for module in own:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler = _Pickler(file)
        try:
            pickler.dump(thing)
            pickler.dump(_pytree_rules(pickler.classes))
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"the domain cannot be sent to the workers: {error}. Let its functions refer to "
                "arrays and plain objects only, or give that object a __reduce__ method"
            ) from error
        return file.getvalue()


def unpacked(parcel: bytes) -> Any:
    """What was packed."""
    unpickler = pickle.Unpickler(io.BytesIO(parcel))
    thing = unpickler.load()
    for rule in unpickler.load():
        with contextlib.suppress(ValueError):  # this process knows the class already
            jax.tree_util.register_pytree_node(*rule)
    return thing


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: list[type] = []

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, _CACHED_FUNCTION) and not _can_be_imported(thing):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        if isinstance(thing, type) and not _can_be_imported(thing):
            self.classes.append(thing)
        return super().reducer_override(thing)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _pytree_rules(classes: list[type]) -> list[tuple[Any, ...]]:
    """A class that travels as code is new to the worker's JAX, which has no public list of them."""
    with contextlib.suppress(AttributeError, ImportError):
        known = pkgutil.resolve_name("jax._src.tree_util:_registry")
        return [(c, known[c].to_iter, known[c].from_iter) for c in classes if c in known]
    return []


def _can_be_imported(thing: Any) -> bool:
    name = getattr(thing, "__qualname__", "<none>")
    module = sys.modules.get(getattr(thing, "__module__", ""))
    return not ("<" in name or module in (None, sys.modules["__main__"]) or _is_the_users(module))


def _is_the_users(module: ModuleType | None) -> bool:
    facts = getattr(module, "__dict__", {})
    name, file = str(facts.get("__name__")), facts.get("__file__")
    if not (isinstance(file, str) and file.endswith(".py") and sys.modules.get(name) is module):
        return False
    installed = {"site-packages", "dist-packages"} & {*Path(file).parts}
    standard = Path(file).is_relative_to(sysconfig.get_path("stdlib"))
    return not (installed or standard or name.partition(".")[0] in identity.our_packages())
