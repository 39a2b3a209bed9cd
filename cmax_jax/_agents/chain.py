"""Rules that apply one after another, as one rule."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Lesson, Rule
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.lanes import replaced_if, write_if_any
from cmax_jax._arrays.types import Flag, PyTree, State

Stores = dict[str, PyTree]


def chain(*rules: Rule | None) -> "Chain":
    """One rule, in which each revises the edges that the one before it returned. All learn.

    A `None` is skipped, and a chain among the rules is spliced in.
    """
    links: dict[str, Rule] = {}
    for given in rules:
        checks.check_instance("a rule", given, Rule, type(None))
        for rule in given.links.values() if isinstance(given, Chain) else filter(None, [given]):
            name = rule.name or type(rule).__name__
            links[f"{name}_{len(links) + 1}" if name in links else name] = rule
    return Chain(links)


@dataclasses.dataclass(frozen=True, eq=False)
class Chain(Rule):
    """Its store is a dict of theirs, by name."""

    links: dict[str, Rule]
    masked = True

    def init(self, context: Context, start: State) -> Stores:
        """The store of each."""
        return {
            name: trees.as_arrays(f"{name}.init's result", rule.init(context, start))
            for name, rule in self.links.items()
        }

    def revise(self, store: Stores, context: Context, state: State, edges: Edges) -> Edges:
        """Each in turn. An edge that one rule has led to the goal stays so."""
        for name, rule in self.links.items():
            revised = rule.revise(store[name], context, state, edges)
            checks.check_instance(label := f"{name}.revise's result", revised, Edges)
            like = edges._replace(to_goal=revised.to_goal)
            earlier, edges = edges.to_goal, trees.conform(label, revised, like, "what it was given")
            if earlier is not None:
                later = False if edges.to_goal is None else edges.to_goal
                edges = edges._replace(to_goal=earlier | later)
        return edges

    def learn(self, store: Stores, context: Context, lesson: Lesson) -> tuple[Stores, Flag]:
        """All learn. With `context.make_room`, one that is full starts afresh."""
        store, any_full = dict(store), jnp.bool_(False)
        for name, rule in self.links.items():
            learn = rule.learn if rule.masked else masked(f"{name}.learn", rule.learn)
            store[name], full = learn(store[name], context, lesson)
            if context.make_room and full is not False and not rule.evicts:
                fresh = functools.partial(rule.init, context, lesson.next_state)
                store[name] = replaced_if(full, fresh, store[name])
            any_full |= full
        return store, any_full

    def retarget(self, store: Stores, context: Context, start: State) -> Stores:
        """Each by itself."""
        return {n: rule.retarget(store[n], context, start) for n, rule in self.links.items()}

    def is_wrong(self, store: Stores, context: Context, state: State) -> Flag:
        """What any of them holds to be."""
        wrong = jnp.zeros(context.model.num_actions, bool)
        for name, rule in self.links.items():
            wrong |= rule.is_wrong(store[name], context, state)
        return wrong

    def findings(self, store: Stores) -> dict[str, PyTree]:
        """Those of all."""
        return {k: v for n, rule in self.links.items() for k, v in rule.findings(store[n]).items()}


def masked(name: str, change: Callable[..., Any]) -> Callable[..., tuple[Any, Flag]]:
    """`change(store, context, ...)` only where the context is active, so it needs no masks."""

    def apply(store: PyTree, context: Context, *arguments: Any) -> tuple[Any, Flag]:
        def update(old: tuple[Any, Flag]) -> tuple[Any, Flag]:
            result = change(old[0], context, *arguments)
            if type(result) is not tuple or len(result) != 2:
                raise TypeError(f"{name} must return a pair: (store, full)")
            new = trees.conform(f"{name}'s store", result[0], old[0], "that of init")
            full = checks.checked_scalar(f"{name}'s full", result[1], bool)
            never_full.append(result[1] is False)
            return trees.select(context.active, (new, full), old)

        never_full: list[bool] = []
        store, full = write_if_any(context.active, update, (store, jnp.bool_(False)))
        return store, False if all(never_full) else full

    return apply
