"""What the planner asks of its parts. Parts hold settings; their data lives in the memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from cmax_jax._agents.history import Move
from cmax_jax._agents.policy import Context
from cmax_jax._arrays import trees
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._arrays.wide import Wide
from cmax_jax._search.model import CheckedModel

NEVER_SAVED = {"never_saved": True}
"""Marks a field that follows from the others."""
SAVED_IF_CHANGED = {"saved_if_changed": True}
"""Marks a setting that is newer than some saved memories, in which it had its default."""


class Targets(NamedTuple):
    """The closed lists of B searches of K expansions, with their new cost-to-go."""

    goals: PyTree  # [B]
    states: State  # [B, K]
    values: Wide  # [B, K]
    mask: jax.Array  # bool[B, K]
    distinct: bool = False  # whether no state comes twice

    def residuals(self, model: CheckedModel, limit: Scalar) -> tuple[State, jax.Array, jax.Array]:
        """The `[B * K]` states, their clipped values less the heuristic, and which are usable."""
        initial = jax.vmap(jax.vmap(model.heuristic, (None, 0)))(self.goals, self.states)
        residuals = jnp.minimum(self.values.high, limit) - initial
        return trees.merge_leading((self.states, residuals, self.mask & jnp.isfinite(residuals)))


class ValueStore(Protocol):
    """How far is the goal from here?"""

    @property
    def is_table(self) -> bool:
        """A table takes the update of every search. An approximator learns from replay alone."""

    def init(self, model: CheckedModel, context: Context, start: State) -> PyTree:
        """A store whose values are the heuristic."""

    def read(self, model: CheckedModel, store: Any, goal: PyTree, state: State) -> Wide:
        """The cost-to-go of one state."""

    def update(self, model: CheckedModel, store: Any, targets: Targets) -> tuple[Any, jax.Array]:
        """The store moved towards the targets, and whether it ran out of room."""


class Edges(NamedTuple):
    """The A moves from one state, as the search is to see them."""

    successors: State
    costs: Wide
    to_goal: jax.Array | None = None  # where true, the cost covers all the way to the goal


class Surprise(NamedTuple):
    """An executed move beside what the model said of it."""

    move: Move  # with its prediction
    wrong: jax.Array
    cost_to_go: Callable[[], Wide]  # the move's cost plus V of the state really reached
    noise: Scalar = 0.0  # errors up to this are usual


class Response(Protocol):
    """What is done about moves that the model got wrong?"""

    @property
    def holds_predictions(self) -> bool:
        """Whether its store is worthless once the model's params change."""

    def init(self, model: CheckedModel, context: Context, start: State) -> PyTree:
        """A store that knows of no wrong move."""

    def differ(self, model: CheckedModel, predicted: State, reached: State) -> jax.Array:
        """Whether a prediction counts as wrong."""

    def revise(self, model: CheckedModel, store: Any, state: State, edges: Edges) -> Edges:
        """The model's moves from one state, in the light of what is known."""

    def learn(
        self, model: CheckedModel, store: Any, context: Context, surprise: Surprise
    ) -> tuple[Any, jax.Array]:
        """The store after a move, and whether it ran out of room."""

    def is_wrong(self, model: CheckedModel, store: Any, state: State) -> jax.Array:
        """`bool[A]`: which moves from one state are in its incorrect set, if it has one."""

    def retarget(self, store: Any) -> Any:
        """The store without what it learnt of the old goal."""


class Habits(Protocol):
    """What does it cost to do again what was done before in this task?"""

    def init(self, start: State) -> PyTree:
        """Nothing was done."""

    def charges(self, store: Any, state: State, num_actions: int) -> jax.Array:
        """`float[A]`, to add to the costs of the moves from one state."""

    def note(self, store: Any, move: Move, active: jax.Array, ended: jax.Array) -> Any:
        """The store after a move, which may have `ended` the task."""


class Tolerance(Protocol):
    """How far off does a move that went right usually end?"""

    def init(self) -> PyTree:
        """No move was seen."""

    def judge(self, store: Any, move: Move, active: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        """The store after a move, the usual error, and whether the move's was larger."""


class Inference(Protocol):
    """What do the moves so far, right and wrong, say about other moves?"""

    def init(self, start: State) -> PyTree:
        """No move was seen."""

    def surcharge(self, store: Any, state: State, action: jax.Array, successor: State) -> jax.Array:
        """What to add to the cost of one move."""

    def learn(self, store: Any, move: Move, wrong: jax.Array, active: jax.Array) -> Any:
        """The store after a move."""


class Situation(NamedTuple):
    """What a `Guide` is prepared from.

    Attributes:
        key: A random key.
        state: Where the robot is.
        goal: The memory's goal.
        params: The memory's params.
        barriers: `float[bodies, D, capacity]`, the centres of the agent's `Barriers`, infinite
            where unused. None without that part.
        belief: The store of the agent's `Belief`, or None.
    """

    key: jax.Array
    state: State
    goal: PyTree
    params: PyTree
    barriers: jax.Array | None
    belief: PyTree


class Heuristic(Protocol):
    """What stands in for the model's heuristic? Its store says whether it is `fresh`."""

    def init(self, situation: Situation) -> PyTree:
        """A store that is not."""

    def refresh(self, store: Any, situation: Situation, active: jax.Array) -> Any:
        """The store for a search."""

    def outdate(self, store: Any, when: jax.Array) -> Any:
        """The store once something has changed."""

    def estimate(self, store: Any, goal: PyTree, state: State) -> jax.Array:
        """The heuristic of one state."""
