"""What the planner believes about the world."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.types import PyTree, Scalar, State


@dataclasses.dataclass(frozen=True, kw_only=True)
class Proposals:
    """Moves that are offered state by state, such as a step straight towards the goal.

    They are numbered after the model's fixed actions. Each is the order to go to a target state.

    Attributes:
        count: How many are offered in each state.
        targets: `(params, goal, state, guide) -> [count, ...]`, their target states. `guide` is
            what the agent's `Guide` has prepared, or None.
        cost: `(params, state, target) -> float`, positive. `inf` withdraws the offer.
    """

    count: int
    targets: Callable[[PyTree, PyTree, State, PyTree], State]
    cost: Callable[[PyTree, State, State], ArrayLike]

    def __post_init__(self) -> None:
        checks.check_count("count", self.count)
        checks.check_function("targets", self.targets)
        checks.check_function("cost", self.cost)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A deterministic shortest-path problem. Every function is written for one state.

    Attributes:
        num_actions: Actions are the integers from 0 to `num_actions - 1`.
        step: `(params, state, action) -> next state`.
        is_goal: `(goal, state) -> bool`.
        heuristic: `(goal, state) -> float`, the initial cost-to-go. `inf` marks a dead end.
        cost: `(params, state, action) -> float`, positive; 1 if omitted. `inf` means that the
            action is not available in that state.
        num_states: With `index`, makes tables dense arrays instead of hash tables.
        index: `(state) -> int` from 0 to `num_states - 1`, different for every state.
        proposals: Further moves, which may depend on the goal and on a guide.
        no_contact: For rules that learn from where the robot was touched: a pytree that stands for
            no report. It fixes the shapes of every `contact`.
    """

    num_actions: int
    step: Callable[[PyTree, State, jax.Array], State]
    is_goal: Callable[[PyTree, State], ArrayLike]
    heuristic: Callable[[PyTree, State], ArrayLike]
    cost: Callable[[PyTree, State, jax.Array], ArrayLike] | None = None
    num_states: int | None = None
    index: Callable[[State], ArrayLike] | None = None
    proposals: Proposals | None = None
    no_contact: PyTree = None

    def __post_init__(self) -> None:
        checks.check_count("num_actions", self.num_actions)
        for name in ("step", "is_goal", "heuristic"):
            checks.check_function(name, getattr(self, name))
        if self.cost is not None:
            checks.check_function("cost", self.cost)
        checks.check_instance("proposals", self.proposals, Proposals, type(None))
        if (self.num_states is None) != (self.index is None):
            raise ValueError("num_states and index go together: give both or neither")
        if self.index is not None:
            checks.check_count("num_states", self.num_states)
            checks.check_function("index", self.index)

    def weighted(self, weight: Scalar) -> "Model":
        """This model with its heuristic multiplied, which makes a search greedier.

        Above 1 it often saves moves, but gives up the guarantees that need an admissible heuristic.
        """
        checks.check_number("weight", weight)
        heuristic = _scalar_function("heuristic", self.heuristic, float, jnp.number)
        return dataclasses.replace(self, heuristic=lambda *at: weight * heuristic(*at))


class CheckedModel:
    """A model whose functions are each traced once, and return checked, canonical types."""

    def __init__(self, model: Model) -> None:
        if hasattr(model, "controls"):
            raise TypeError("model must be a Model. For a System, use cx.continuous")
        checks.check_instance("model", model, Model)
        self.source = model
        self.num_fixed, self.proposals = int(model.num_actions), model.proposals
        self.num_actions = self.num_fixed + (model.proposals.count if model.proposals else 0)
        self.num_states = None if model.num_states is None else int(model.num_states)
        self._float_results: set[str] = set()
        checked = functools.partial(_scalar_function, floats=self._float_results)
        self.step = jax.jit(lambda p, s, a: trees.conform("step's result", model.step(p, s, a), s))
        self.is_goal = checked("is_goal", model.is_goal, bool, jnp.bool_)
        self.heuristic = checked("heuristic", model.heuristic, float, jnp.number)
        self.cost = checked("cost", model.cost or (lambda *_: 1), float, jnp.number)
        self.index = checked("index", model.index or (lambda _: 0), jnp.int32, jnp.integer)

    @property
    def no_contact(self) -> PyTree:
        """The model's, as arrays."""
        return trees.as_arrays("no_contact", self.source.no_contact)

    @property
    def no_control(self) -> PyTree:
        """A control that is sent when none was chosen. None, since its actions are numbers."""
        return None

    def checked_contact(self, name: str, contact: PyTree) -> PyTree:
        """What a robot felt, or `no_contact` in place of None."""
        if contact is not None and self.source.no_contact is None:
            raise ValueError(
                f"{name} was given, but the model has no no_contact: "
                "give the Model that field, which fixes the shapes of a contact"
            )
        like = self.no_contact
        return like if contact is None else trees.conform(name, contact, like, "no_contact")

    def each_action(self, function: Callable[..., Any], params: PyTree, state: State) -> Any:
        """`step` or `cost` for all fixed actions, along a leading axis."""
        actions = jnp.arange(self.num_fixed, dtype=jnp.int32)
        return jax.vmap(functools.partial(function, params, state))(actions)

    @property
    def has_whole_numbers(self) -> bool:
        """Whether the cost and the heuristic have returned integers, as far as they were traced."""
        return self._float_results.isdisjoint(["cost", "heuristic"]) and not self.proposals

    def with_proposed(
        self, fixed: State, params: PyTree, goal: PyTree, state: State, guide: PyTree
    ) -> tuple[State, jax.Array]:
        """The successors and costs of all actions, given the successors of the fixed ones."""
        costs = self.each_action(self.cost, params, state)
        if self.proposals is None:
            return fixed, costs
        targets = self.proposals.targets(params, goal, state, guide)
        like = trees.zeros(state, self.proposals.count)
        targets = trees.conform("the proposed targets", targets, like, "a stack of count states")
        more = targets, jax.vmap(functools.partial(self._cost_to, params, state))(targets)
        return jax.tree.map(lambda *both: jnp.concatenate(both), (fixed, costs), more)

    def cost_of(
        self, params: PyTree, state: State, action: jax.Array, target: State, control: Any = None
    ) -> jax.Array:
        """The cost of a fixed action, of a proposed one with this target, or of a control."""
        cost = self.cost(params, state, self.nearest_fixed(action) if control is None else control)
        if self.proposals is None:
            return cost
        return jnp.where(action < self.num_fixed, cost, self._cost_to(params, state, target))

    def nearest_fixed(self, action: jax.Array) -> jax.Array:
        """An action that `step` and `cost` can be given."""
        return jnp.minimum(action, self.num_fixed - 1) if self.proposals else action

    def with_heuristic(self, heuristic: Callable[[PyTree, State], jax.Array]) -> "CheckedModel":
        """The same model, but for its heuristic."""
        model = copy.copy(self)
        model.heuristic = heuristic
        return model

    def key(self, state: State) -> jax.Array:
        """The shortest `uint32[W]` that identifies a state."""
        return trees.fingerprint(state if self.num_states is None else self.index(state))

    def _cost_to(self, *move: Any) -> jax.Array:
        assert self.proposals is not None
        return checks.checked_scalar("a proposal's cost", self.proposals.cost(*move), float)


def _scalar_function(
    name: str, function: Callable[..., Any], dtype: Any, kind: Any, floats: set[str] | None = None
) -> Any:
    def checked(*arguments: Any) -> jax.Array:
        result = trees.as_arrays(f"{name}'s result", function(*arguments))
        if not isinstance(result, jax.Array):
            raise TypeError(f"{name} must return a scalar, got {type(result).__name__}")
        if result.shape != ():
            raise ValueError(f"{name} must return a scalar, got shape {result.shape}")
        if not jnp.issubdtype(result.dtype, kind):
            raise TypeError(f"{name} must return a scalar {kind.__name__}, got {result.dtype}")
        if floats is not None and jnp.issubdtype(result.dtype, jnp.floating):
            floats.add(name)
        return result.astype(dtype)

    return jax.jit(checked)
