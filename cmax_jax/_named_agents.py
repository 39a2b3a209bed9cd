"""The planner with any parts, and the named agents, each of which is a short chain of rules."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

from cmax_jax._agents.adaptive import Adaptive
from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.algorithm2_planner import Planner
from cmax_jax._agents.algorithm3_replay import Replay
from cmax_jax._agents.chain import chain
from cmax_jax._agents.plan_keeper import PlanKeeper
from cmax_jax._agents.protocols import Judge, Rule, Values
from cmax_jax._agents.q_learning import QLearner, QValues
from cmax_jax._arrays import checks
from cmax_jax._arrays.types import Scalar
from cmax_jax._parts.barriers import Barriers
from cmax_jax._parts.corrections import NeighborCorrection, NetworkCorrection
from cmax_jax._parts.guide import Guide
from cmax_jax._parts.incorrect import ExactSet, Hyperspheres, Spheres
from cmax_jax._parts.judges import Exact, Noise, Threshold
from cmax_jax._parts.mlp_values import MLPValues
from cmax_jax._parts.q_values import NetworkQ, TableQ
from cmax_jax._parts.repeat_charge import RepeatCharge
from cmax_jax._parts.responses import Penalize, Redirect, Reprice
from cmax_jax._parts.retry import Retry
from cmax_jax._parts.table_values import TableValues
from cmax_jax._search.budget import Budget
from cmax_jax._search.cache import Successors
from cmax_jax._search.model import CheckedModel, Model

if TYPE_CHECKING:
    from cmax_jax._compat.own_parts import Belief, IncorrectSet, PlainValues

MAX_CAPACITY = 2**28
DEFAULT_CAPACITY = 2**16


def planner(
    model: Model,
    *rules: Rule | None,
    judge: Judge | None = None,
    values: Values | None = None,
    expansions: int = 5,
    width: int = 1,
    weight: Scalar = 1.0,
    replay: Replay | None = None,
    capacity: int = DEFAULT_CAPACITY,
    cache: int = 0,
    give_up_above: Scalar = math.inf,
    keep_plan: bool = False,
    fall_back_after: int = 0,
    make_room: bool = False,
) -> Agent:
    """An agent that searches a few moves ahead, makes one, and lets its parts learn from it.

    Args:
        model: What the planner believes.
        rules: What follows from wrong moves. They are chained in this order.
        judge: Says which moves are wrong. If omitted, any that does not end exactly as predicted.
        values: The cost-to-go. An exact table if omitted.
        expansions: K, the most states that a search expands.
        width: How many nodes are popped and expanded in one round. A search has K / width rounds,
            and looks no further ahead than that. Width 1 is Algorithm 1 exactly.
        weight: Multiplies the model's heuristic. Above 1 the search is greedier.
        replay: Further updates of the values after each move.
        capacity: The most states in each hashed table. Dense tables ignore it.
            The list of wrong moves gets a 64th of it, but at least 1,024 rows.
        cache: How many states' successors to remember. Worth it when `model.step` is expensive.
        give_up_above: Report `NO_PATH` once the best plan's value exceeds this. Otherwise a search
            only proves a goal unreachable when K covers all the reachable states.
        keep_plan: Follow a plan that reaches the goal until a move proves wrong, instead of
            searching at every step. Much faster for a large K; equally good paths may differ.
        fall_back_after: After so many moves without arriving, the weight, guides, spheres and
            surcharges count half. After three times as many they count a quarter, and after seven
            times the agent is the paper's exact one. Never, if 0.
        make_room: A store that is full drops what is old, instead of ending with `MEMORY_FULL`.
    """
    checked = CheckedModel(model)
    budget = Budget.checked(checked, expansions, width)
    _check_sizes(capacity, cache)
    checks.check_number("weight", weight)
    checks.check_number("give_up_above", give_up_above, infinite=True)
    checks.check_count("fall_back_after", fall_back_after, least=0)
    checks.check_instance("judge", judge, Judge, type(None))
    checks.check_instance("values", values, Values, type(None))
    checks.check_instance("replay", replay, Replay, type(None))
    values = values or TableValues()
    if values.needs_replay and replay is None:
        raise ValueError(f"values={type(values).__name__} learns from replay: pass replay=Replay()")
    if replay is not None and replay.achieved_goal and not values.sees_goal:
        raise ValueError(
            "replay with hindsight goals needs values that take the goal as an input, "
            "such as MLPValues"
        )
    parts = judge or Exact(checked), chain(*rules), values, replay, Successors(cache)
    policy = Planner(
        checked, *parts, *budget[:2], weight, give_up_above, int(fall_back_after), bool(make_room)
    )
    return Agent(PlanKeeper(policy) if keep_plan else policy, capacity)


def cmax(
    model: Model,
    expansions: int = 5,
    penalty: Scalar = 1e9,
    *,
    retry: bool = False,
    incorrect: "Hyperspheres | IncorrectSet | None" = None,
    values: "Values | PlainValues | None" = None,
    replay: Replay | None = None,
    capacity: int = DEFAULT_CAPACITY,
    cache: int = 0,
    give_up_above: Scalar = math.inf,
    keep_plan: bool = False,
    barriers: Barriers | None = None,
    width: int = 1,
    repeat_charge: RepeatCharge | None = None,
    noise: Noise | None = None,
    belief: "Rule | Belief | None" = None,
    guide: Guide | None = None,
) -> Agent:
    """CMAX: plans with the model, and makes each move that the model got wrong expensive.

    As it stands this is Algorithm 2. With `incorrect`, `values` and `replay` it is Algorithm 3.
    The arguments that are not listed here are those of `planner`.

    Args:
        penalty: The cost of a move known to be wrong, as for `Penalize`.
        retry: For a world that changes. A wrong move is tried again in time, and forgiven if it
            then works, as `Retry` describes. A memory that is full then makes room.
        incorrect: `Hyperspheres`, for states that do not recur exactly.
        barriers: Also charges for moves towards the places where a body was blocked.
        repeat_charge: Also charges for making a move again within one task.
        noise: Excuses errors of the size that the robot usually shows.
        belief: A further rule, such as `Occupancy`, that comes before the penalty.
        guide: A heuristic that is worked out again after each wrong move.
    """
    checks.check_instance("noise", noise, Noise, type(None))
    checks.check_instance("guide", guide, Guide, type(None))
    checks.check_instance("barriers", barriers, Barriers, type(None))
    if belief is not None and not isinstance(belief, Rule):
        belief = _own_parts().adapted_belief(belief)
    judge, wrong = _judge_and_set(model, incorrect)
    judge = dataclasses.replace(noise, floor=noise.floor or judge) if noise else judge
    # Dense tables are never full, and a check for that would slow them down.
    room = retry and bool(incorrect or values or barriers or not model.num_states)
    values = dataclasses.replace(guide, values=_values(values) or guide.values) if guide else values
    rules = (
        repeat_charge,
        belief,
        (Retry if retry else Penalize)(penalty, incorrect=wrong),
        barriers,
    )
    search = expansions, width, replay, capacity, cache, give_up_above, keep_plan, room
    return _named(model, rules, judge, values, *search)


def rtaa(
    model: Model,
    expansions: int = 5,
    *,
    correction: NeighborCorrection | NetworkCorrection | None = None,
    values: "Values | PlainValues | None" = None,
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
    kinds = NeighborCorrection, NetworkCorrection, type(None)
    checks.check_instance("correction", correction, *kinds)
    judge = Threshold(correction.threshold, correction.error) if correction else None
    search = expansions, width, replay, capacity, cache, give_up_above, keep_plan
    return _named(model, (repeat_charge, correction or Redirect()), judge, values, *search)


def cmaxpp(
    model: Model,
    expansions: int = 5,
    *,
    incorrect: "Hyperspheres | IncorrectSet | None" = None,
    values: "Values | PlainValues | None" = None,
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
    judge, wrong = _judge_and_set(model, incorrect)
    search = expansions, width, replay, capacity, cache
    return _named(model, (repeat_charge, Reprice(incorrect=wrong)), judge, values, *search)


def adaptive(
    model: Model,
    expansions: int = 5,
    penalty: Scalar = 1e9,
    *,
    slack: Scalar = 4.0,
    decay: Scalar = 0.5,
    incorrect: "Hyperspheres | IncorrectSet | None" = None,
    values: "Values | PlainValues | None" = None,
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
    judge, wrong = _judge_and_set(model, incorrect)
    rules = repeat_charge, Penalize(penalty, incorrect=wrong)
    search = expansions, width, replay, capacity, cache
    cautious: Any = core_of(_named(model, rules, judge, values, *search)).policy
    bold = dataclasses.replace(cautious, rules=chain(repeat_charge, Reprice(incorrect=wrong)))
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
    checks.check_instance("model", model, Model)
    checks.check_number("epsilon", epsilon, zero=True, most=1)
    checks.check_number("polyak", polyak, zero=True, most=1)
    checks.check_number("threshold", threshold, zero=True)
    _check_sizes(capacity, cache)
    checks.check_instance("values", values, MLPValues, type(None))
    checks.check_instance("replay", replay, Replay if values else type(None))
    if model.proposals:
        raise ValueError("q_learning needs a fixed set of actions, but the model has proposals")
    store: QValues = NetworkQ(values, replay, polyak) if values and replay else TableQ(capacity)
    return Agent(
        QLearner(CheckedModel(model), store, epsilon, threshold, Successors(cache)), capacity
    )


def _check_sizes(capacity: int, cache: int) -> None:
    checks.check_count("capacity", capacity, most=MAX_CAPACITY)
    checks.check_count("cache", cache, least=0, most=MAX_CAPACITY)


def _named(
    model: Model, rules: tuple[Rule | None, ...], judge: Judge | None, values: Any, *search: Any
) -> Agent:
    """`search` has the first few of the keywords below, in that order."""
    checks.check_instance("repeat_charge", rules[0], RepeatCharge, type(None))
    names = "expansions width replay capacity cache give_up_above keep_plan make_room".split()
    settings = dict(zip(names, search, strict=False))
    return planner(model, *rules, judge=judge, values=_values(values), **settings)


def _judge_and_set(model: Model, incorrect: Any) -> tuple[Judge, ExactSet]:
    if incorrect is None:
        return Exact(CheckedModel(model)), ExactSet()
    if not isinstance(incorrect, Hyperspheres):
        return _own_parts().adapted_set(incorrect)
    spheres = Spheres(radius=incorrect.radius, metric=incorrect.metric, capacity=incorrect.capacity)
    return Threshold(incorrect.threshold, spheres.distance), spheres


def _values(values: Any) -> Values | None:
    is_plain = hasattr(values, "read") and hasattr(values, "update")
    if values is None or (isinstance(values, Values) and not is_plain):
        return values
    return _own_parts().adapted_values(values)


def _own_parts() -> Any:
    from cmax_jax._compat import own_parts

    return own_parts
