"""The named agents. Each is a choice of parts for the one planner."""

import dataclasses
import math

from cmax_jax._agents.adaptive import Adaptive
from cmax_jax._agents.agent import Agent
from cmax_jax._agents.algorithm2_planner import Planner
from cmax_jax._agents.algorithm3_replay import Replay
from cmax_jax._agents.history import History
from cmax_jax._agents.parts import Inference, Response, ValueStore
from cmax_jax._agents.plan_keeper import PlanKeeper
from cmax_jax._agents.q_learning import QLearner, QValues
from cmax_jax._arrays import checks
from cmax_jax._arrays.types import Scalar
from cmax_jax._parts.barriers import Avoid, Barriers
from cmax_jax._parts.cell_values import CellValues
from cmax_jax._parts.corrections import NeighborCorrection, NetworkCorrection
from cmax_jax._parts.guide import Guide
from cmax_jax._parts.incorrect import ExactSet, Hyperspheres, NotedSet
from cmax_jax._parts.kernel_values import KernelValues
from cmax_jax._parts.mlp_values import MLPValues
from cmax_jax._parts.noise import Noise
from cmax_jax._parts.occupancy import Occupancy
from cmax_jax._parts.own import (
    Belief,
    IncorrectSet,
    OwnBelief,
    OwnSet,
    OwnValues,
    Values,
    check_protocol,
)
from cmax_jax._parts.q_values import NetworkQ, TableQ
from cmax_jax._parts.repeat_charge import RepeatCharge
from cmax_jax._parts.responses import Penalize, Redirect, Reprice
from cmax_jax._parts.table_values import TableValues
from cmax_jax._search.budget import Budget
from cmax_jax._search.cache import Successors
from cmax_jax._search.model import CheckedModel, Model

MAX_PENALTY = 1e12
"""Two float32 hold 48 bits, which leaves room for unit costs beside hundreds of these."""
MAX_CAPACITY = 2**28
DEFAULT_CAPACITY = 2**16

ValueKind = MLPValues | KernelValues | CellValues | Values
SetKind = Hyperspheres | IncorrectSet


def cmax(
    model: Model,
    expansions: int = 5,
    penalty: Scalar = 1e9,
    *,
    incorrect: SetKind | None = None,
    values: ValueKind | None = None,
    replay: Replay | None = None,
    capacity: int = DEFAULT_CAPACITY,
    cache: int = 0,
    give_up_above: Scalar = math.inf,
    keep_plan: bool = False,
    barriers: Barriers | None = None,
    width: int = 1,
    repeat_charge: RepeatCharge | None = None,
    noise: Noise | None = None,
    belief: Occupancy | Belief | None = None,
    guide: Guide | None = None,
) -> Agent:
    """CMAX: plans with the model, and makes each move that the model got wrong expensive.

    As it stands this is Algorithm 2. With `incorrect`, `values` and `replay` it is Algorithm 3.

    Args:
        model: What the planner believes.
        expansions: K, the most states that a search expands.
        penalty: The cost of a move known to be wrong, at most 1e12. It should exceed the cost of
            any path. `inf` forbids such moves.
        incorrect: The set of wrong moves: `Hyperspheres`, or your own `IncorrectSet`. An exact
            set if omitted.
        values: The cost-to-go: one of the library's, or your own `Values`. An exact table if
            omitted.
        replay: Further updates of the values after each move.
        capacity: The most states in each hashed table. Dense tables ignore it.
            Moves that failed get a 64th of it, but at least 1,024 states.
        cache: How many states' successors to remember. Worth it when `model.step` is expensive.
        give_up_above: Report `NO_PATH` once the best plan's value exceeds this. Otherwise a search
            only proves a goal unreachable when K covers all the reachable states.
        keep_plan: Follow a plan that reaches the goal until a move proves wrong, instead of
            searching at every step. Much faster for a large K; equally good paths may differ.
        barriers: Also charges for moves towards the places where a body was blocked.
        width: How many nodes are popped and expanded in one round. A search has K / width rounds,
            and looks no further ahead than that. Width 1 is Algorithm 1 exactly.
        repeat_charge: Also charges for making a move again within one task.
        noise: Excuses errors of the size that the robot usually shows.
        belief: Also charges for moves that earlier ones, right and wrong, speak against:
            `Occupancy`, or your own `Belief`.
        guide: A heuristic that is worked out again after each wrong move.
    """
    checks.check_instance("noise", noise, Noise, type(None))
    checks.check_instance("guide", guide, Guide, type(None))
    checks.check_instance("barriers", barriers, Barriers, type(None))
    penalize = _penalize(penalty, incorrect, capacity)
    response: Response = Avoid(penalize, barriers) if barriers else penalize
    planner = _planner(
        model,
        expansions,
        width,
        repeat_charge,
        response,
        values,
        replay,
        capacity,
        cache,
        give_up_above,
    )
    planner = dataclasses.replace(planner, noise=noise, belief=_inference(belief), guide=guide)
    if barriers:
        planner = dataclasses.replace(planner, find_barriers=Avoid.centres)
    if belief is not None or guide:
        planner = dataclasses.replace(planner, dearest_whole_edge=math.inf)
    return Agent(PlanKeeper(planner) if keep_plan else planner, capacity)


def rtaa(
    model: Model,
    expansions: int = 5,
    *,
    correction: NeighborCorrection | NetworkCorrection | None = None,
    values: ValueKind | None = None,
    replay: Replay | None = None,
    capacity: int = DEFAULT_CAPACITY,
    cache: int = 0,
    give_up_above: Scalar = math.inf,
    keep_plan: bool = False,
    width: int = 1,
    repeat_charge: RepeatCharge | None = None,
) -> Agent:
    """RTAA*: the baseline that corrects its model with the transitions it observes.

    `correction` generalises them; if it is omitted, each is stored exactly. The other arguments
    are those of `cmax`.
    """
    checks.check_instance(
        "correction", correction, NeighborCorrection, NetworkCorrection, type(None)
    )
    response: Response = correction or Redirect(ExactSet(capacity))
    planner = _planner(
        model,
        expansions,
        width,
        repeat_charge,
        response,
        values,
        replay,
        capacity,
        cache,
        give_up_above,
    )
    return Agent(PlanKeeper(planner) if keep_plan else planner, capacity)


def cmaxpp(
    model: Model,
    expansions: int = 5,
    *,
    incorrect: SetKind | None = None,
    values: ValueKind | None = None,
    replay: Replay | None = None,
    capacity: int = DEFAULT_CAPACITY,
    cache: int = 0,
    width: int = 1,
    repeat_charge: RepeatCharge | None = None,
) -> Agent:
    """CMAX++: learns what wrong moves are really worth, so it needs no path without them.

    To repeat a task, call `act` from the start state with the old memory. The arguments are those
    of `cmax`.
    """
    response = Reprice(_incorrect_set(incorrect, capacity))
    planner = _planner(
        model, expansions, width, repeat_charge, response, values, replay, capacity, cache, math.inf
    )
    return Agent(planner, capacity)


def adaptive(
    model: Model,
    expansions: int = 5,
    penalty: Scalar = 1e9,
    *,
    slack: Scalar = 4.0,
    decay: Scalar = 0.5,
    incorrect: SetKind | None = None,
    values: ValueKind | None = None,
    replay: Replay | None = None,
    capacity: int = DEFAULT_CAPACITY,
    cache: int = 0,
    width: int = 1,
    repeat_charge: RepeatCharge | None = None,
) -> Agent:
    """Adaptive CMAX++: takes CMAX's action while its value is at most 1 + β times CMAX++'s.

    β starts at `slack`, and is multiplied by `decay` whenever the goal is reached. The other
    arguments are those of `cmax`, and apply to both searches.
    """
    checks.check_number("slack", slack, zero=True)
    checks.check_number("decay", decay, zero=True, most=1)
    response = _penalize(penalty, incorrect, capacity)
    cautious = _planner(
        model, expansions, width, repeat_charge, response, values, replay, capacity, cache, math.inf
    )
    bold = dataclasses.replace(
        cautious, response=Reprice(response.incorrect), dearest_whole_edge=math.inf
    )
    return Agent(Adaptive(cautious, bold, slack, decay), capacity)


def q_learning(
    model: Model,
    epsilon: Scalar = 0.1,
    *,
    values: MLPValues | None = None,
    replay: Replay | None = None,
    polyak: Scalar = 0.9,
    threshold: Scalar = 0.0,
    capacity: int = DEFAULT_CAPACITY,
    cache: int = 0,
) -> Agent:
    """Q-learning: the baseline that does not search, and takes only initial values from the model.

    Args:
        model: The source of costs, goals and initial values.
        epsilon: The probability of a random action.
        values: With `replay`, makes the Q-values a network's residual instead of a table.
        replay: How that network is trained.
        polyak: The share of itself that the target network keeps after each move.
        threshold: A move that ends further than this from the prediction is reported as wrong.
        capacity: The most states in a hashed table.
        cache: How many states' successors to remember.
    """
    checks.check_number("epsilon", epsilon, zero=True, most=1)
    checks.check_number("polyak", polyak, zero=True, most=1)
    checks.check_number("threshold", threshold, zero=True)
    _check_sizes(capacity, cache)
    checks.check_instance("values", values, MLPValues, type(None))
    checks.check_instance("replay", replay, Replay if values else type(None))
    store: QValues = NetworkQ(values, replay, polyak) if values and replay else TableQ(capacity)
    return Agent(
        QLearner(CheckedModel(model), store, epsilon, threshold, Successors(cache)), capacity
    )


def _check_sizes(capacity: int, cache: int) -> None:
    checks.check_count("capacity", capacity, most=MAX_CAPACITY)
    checks.check_count("cache", cache, least=0, most=MAX_CAPACITY)


def _incorrect_set(incorrect: SetKind | None, capacity: int) -> NotedSet:
    if incorrect is None or isinstance(incorrect, Hyperspheres):
        return incorrect or ExactSet(capacity)
    check_protocol("incorrect", incorrect, IncorrectSet, Hyperspheres)
    checks.check_count("capacity", capacity)
    return OwnSet(incorrect, History.room(capacity))


def _value_store(values: ValueKind | None, capacity: int) -> ValueStore:
    if values is None or isinstance(values, MLPValues | KernelValues | CellValues):
        return values or TableValues(capacity)
    check_protocol("values", values, Values, CellValues, KernelValues, MLPValues)
    return OwnValues(values)


def _inference(belief: Occupancy | Belief | None) -> Inference | None:
    if belief is None or isinstance(belief, Occupancy):
        return belief
    check_protocol("belief", belief, Belief, Occupancy)
    return OwnBelief(belief)


def _penalize(penalty: Scalar, incorrect: SetKind | None, capacity: int) -> Penalize:
    checks.check_number("penalty", penalty, infinite=True, most=MAX_PENALTY)
    return Penalize(_incorrect_set(incorrect, capacity), penalty)


def _planner(
    model: Model,
    expansions: int,
    width: int,
    repeat_charge: RepeatCharge | None,
    response: Response,
    values: ValueKind | None,
    replay: Replay | None,
    capacity: int,
    cache: int,
    give_up_above: Scalar,
) -> Planner:
    checked = CheckedModel(model)
    budget = Budget.checked(checked, expansions, width)
    checks.check_instance("repeat_charge", repeat_charge, RepeatCharge, type(None))
    _check_sizes(capacity, cache)
    checks.check_number("give_up_above", give_up_above, infinite=True)
    store = _value_store(values, capacity)
    checks.check_instance("replay", replay, Replay, type(None))
    if not store.is_table and replay is None:
        raise ValueError(f"values={type(values).__name__} learns from replay: pass replay=Replay()")
    if replay is not None and replay.achieved_goal and not isinstance(store, MLPValues | OwnValues):
        raise ValueError("replay with hindsight goals needs values that see the goal: MLPValues")
    return Planner(
        model=checked,
        expansions=budget.expansions,
        values=store,
        response=response,
        replay=replay,
        successors=Successors(cache),
        give_up_above=give_up_above,
        width=budget.width,
        habits=repeat_charge,
        dearest_whole_edge=math.inf if values is not None or repeat_charge else _dearest(response),
    )


def _dearest(response: Response) -> float:
    """The most that a response makes a unit edge cost, if that is known to be a whole number."""
    if isinstance(response, Penalize) and isinstance(response.penalty, int | float):
        return response.penalty if float(response.penalty).is_integer() else math.inf
    return 1 if isinstance(response, Redirect) else math.inf
