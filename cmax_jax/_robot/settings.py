"""An agent's settings by name, which a saved memory carries so that it is never misread."""

import dataclasses
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.chain import Chain
from cmax_jax._agents.policy import NEVER_SAVED, SAVED_IF_CHANGED
from cmax_jax._agents.protocols import Judge, Rule, Values
from cmax_jax._arrays import trees
from cmax_jax._search.model import CheckedModel

_DEPTH = 4


def settings_of(agent: Agent) -> dict[str, Any]:
    """The kind of every part and the value of every number in it, by dotted name."""
    return _settings(core_of(agent).policy, "policy")


def _settings(part: Any, name: str) -> dict[str, Any]:
    is_ours = type(part).__module__.startswith("cmax_jax.")
    if hasattr(part, "own") if is_ours else isinstance(part, Judge | Rule | Values):
        return _own_settings(part.own if is_ours else part, name, _DEPTH)
    if isinstance(part, Chain):
        links = (_settings(rule, f"{name}.{key}") for key, rule in part.links.items())
        return {name: "Chain"} | {key: value for link in links for key, value in link.items()}
    if isinstance(part, CheckedModel):
        return {f"{name}.num_actions": part.num_actions, f"{name}.num_states": part.num_states}
    if dataclasses.is_dataclass(part):
        settings = {name: type(part).__name__}
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            unchanged = field.metadata == SAVED_IF_CHANGED and value == field.default
            if not (unchanged or field.metadata == NEVER_SAVED):
                settings |= _settings(value, f"{name}.{field.name}")
        return settings
    return {} if callable(part) else {name: np.asarray(part).tolist()}


def _own_settings(value: Any, name: str, depth: int) -> dict[str, Any]:
    """A user's part may hold anything. What cannot be compared, such as a function, is left out."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(
            jax.random.key_data(jnp.asarray(value)) if trees.is_key(value) else value
        )
        if array.shape or array.dtype.kind not in "biuf":
            return {name: f"an array with SHA-256 {hashlib.sha256(array.tobytes()).hexdigest()}"}
        value = array.item()
    if isinstance(value, bool | int | float | str | None):
        return {name: "nan" if isinstance(value, float) and math.isnan(value) else value}
    settings: dict[str, Any] = {name: type(value).__name__} if depth == _DEPTH else {}
    for key, inner in _members(value, depth == _DEPTH).items() if depth else ():
        if not str(key).startswith("_"):
            settings |= _own_settings(inner, f"{name}.{key}", depth - 1)
    return settings


def _members(value: Any, is_part: bool) -> dict[Any, Any]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    return getattr(value, "__dict__", {}) if is_part else {}
