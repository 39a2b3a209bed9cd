"""CMAX's three questions, as the three kinds of part that the planner knows.

A part holds settings and has pure methods. Its data, the *store*, is a pytree of arrays that lives
in the agent's memory, so it is batched and saved with it.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.history import Move
from cmax_jax._agents.policy import Context
from cmax_jax._arrays import trees
from cmax_jax._arrays.types import Flag, PyTree, Scalar, State
from cmax_jax._arrays.wide import Wide


class Edges(NamedTuple):
    """The moves from one state, as the search is to see them. Each field has a row for each action.

    Attributes:
        successors: Where each move ends.
        costs: What it costs. `inf` means that it is not available.
        model_costs: What it costs in the model, before any rule.
        remainders: What float32 rounded off `costs`, for a rule that needs the precision.
        to_goal: Where true, the cost covers the whole way to the goal, and the search ends there.
            A later rule can add to these edges, but cannot take one away.
    """

    successors: State
    costs: jax.Array
    model_costs: jax.Array
    remainders: jax.Array
    to_goal: jax.Array | None = None


class Lesson(NamedTuple):
    """An executed move, beside what the model and the judge said of it.

    Attributes:
        state, action, next_state: The move.
        predicted: Where the model said that it would end.
        failed: Whether it ended the episode badly.
        wrong: Whether it failed, or the judge found it wrong.
        ended: Whether it failed or reached the goal.
        noise: The error that the judge takes for usual.
        cost_to_go: Returns its cost plus the value of `next_state`, as two floats to be summed.
        recalled: Whether it is an earlier wrong move, shown again to a store that is being rebuilt.
        contact: What the robot said of a touch, if the model has `no_contact`.
        control: That of the move, if the agent is `continuous`.
    """

    state: State
    action: jax.Array
    next_state: State
    predicted: State
    failed: Flag
    wrong: jax.Array
    ended: jax.Array
    noise: Scalar
    cost_to_go: Callable[[], Wide]
    recalled: bool = False
    contact: PyTree = None
    control: PyTree = None


class Targets(NamedTuple):
    """The states that B searches of K expansions closed, with their new cost-to-go.

    Attributes:
        goals: `[B]`, the goal of each search.
        states: `[B, K]`.
        values: `float[B, K]`.
        remainders: What float32 rounded off `values`.
        mask: `bool[B, K]`. The other rows hold no data.
        distinct: Whether no state comes twice.
    """

    goals: PyTree
    states: State
    values: jax.Array
    remainders: jax.Array
    mask: jax.Array
    distinct: bool = False

    def residuals(self, context: Context, limit: Scalar) -> tuple[State, jax.Array, jax.Array]:
        """The `[B * K]` states, their clipped values less the heuristic, and which are usable."""
        initial = jax.vmap(jax.vmap(context.model.heuristic, (None, 0)))(self.goals, self.states)
        residuals = jnp.minimum(self.values, limit) - initial
        return trees.merge_leading((self.states, residuals, self.mask & jnp.isfinite(residuals)))


class Judge(abc.ABC):
    """Was that move wrong? Only `differ` must be written."""

    @abc.abstractmethod
    def differ(self, predicted: State, reached: State) -> ArrayLike:
        """Whether a move that ended so is wrong."""

    def init(self, context: Context, start: State) -> PyTree:
        """The store before any move."""
        return None

    def judge(self, store: Any, context: Context, move: Move) -> tuple[Any, ArrayLike, Scalar]:
        """The store after a move, whether the move was wrong, and the error that is usual."""
        return store, self.differ(move.predicted, move.next_state), 0.0


class Rule:
    """What follows from wrong moves? Write the methods that you need: the others change nothing.

    Attributes:
        name: That of its store, in `memory.learnt` and in a file. The class's name if empty.
        new_params: What becomes of the store when the model's params change. `relearn` shows a
            fresh one the moves that are still wrong.
        evicts: Whether `learn` itself makes room when `context.make_room` is set. Otherwise a
            full store starts afresh.
        forgives: Whether a wrong move stops being one once it has worked.
        masked: Whether `learn` leaves the store alone unless `context.active`, which is faster.
        dearest: The most that it makes a move of cost 1 cost, if it keeps whole numbers whole.
            A large batch on a CPU then searches faster.
    """

    name = ""
    new_params: Literal["relearn", "keep", "reset"] = "relearn"
    evicts = False
    forgives = False
    masked = False
    dearest = math.inf

    def init(self, context: Context, start: State) -> PyTree:
        """The store before any move."""
        return None

    def revise(self, store: Any, context: Context, state: State, edges: Edges) -> Edges:
        """The moves from one state, with other costs or successors."""
        return edges

    def learn(self, store: Any, context: Context, lesson: Lesson) -> tuple[Any, Flag]:
        """The store after a move, right or wrong, and whether it ran out of room."""
        return store, False

    def retarget(self, store: Any, context: Context, start: State) -> Any:
        """The store without what held for the old goal alone."""
        return store

    def is_wrong(self, store: Any, context: Context, state: State) -> Flag:
        """`bool[A]`: which moves from one state it holds to be wrong, for `Agent.is_wrong`."""
        return False

    def findings(self, store: Any) -> dict[str, PyTree]:
        """What other parts may read in `context.findings`."""
        return {}


class Values:
    """How far is the goal from here? As it stands, the model's heuristic, which never improves.

    Attributes:
        needs_replay: Whether it learns from a `Replay` alone, and not from a move's search.
        sees_goal: Whether it can learn from searches for other goals.
        whole: Whether it keeps whole numbers whole.
        work: What `refresh` costs in a step, counted in successors. It sets the size of a batch.
    """

    needs_replay = False
    sees_goal = False
    whole = False
    work = 0

    def init(self, context: Context, start: State) -> PyTree:
        """The store before any search. A new goal starts from it again."""
        return None

    def refresh(self, store: Any, context: Context, state: State) -> Any:
        """The store for the search from where the robot is."""
        return store

    def estimate(self, store: Any, context: Context, state: State) -> ArrayLike | Wide:
        """The cost from one state to `context.goal`."""
        return context.model.heuristic(context.goal, state)

    def improve(self, store: Any, context: Context, targets: Targets) -> tuple[Any, Flag]:
        """The store moved towards the targets, and whether it ran out of room."""
        return store, False

    def learn(self, store: Any, context: Context, lesson: Lesson) -> Any:
        """The store after a move."""
        return store

    def findings(self, store: Any) -> dict[str, PyTree]:
        """What other parts may read in `context.findings`."""
        return {}
