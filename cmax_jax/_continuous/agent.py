"""`continuous`, and the function that lends what it has learnt to other planners."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmax_jax._agents.agent import Agent, core_of
from cmax_jax._agents.core import Core
from cmax_jax._agents.memory_checks import check_kind, check_owner
from cmax_jax._agents.policy import Memory
from cmax_jax._arrays import checks, meshes, trees
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._continuous.policy import Continuous
from cmax_jax._continuous.scales import MAX_HOLD, Scales
from cmax_jax._parts.responses import MAX_PENALTY
from cmax_jax._search.budget import Budget
from cmax_jax._search.system import CheckedSystem, System

_FAILURES = 2**10
"""The room of the agent's history, which is its only table besides those of its parts."""


def continuous(
    system: System,
    *,
    units: PyTree = None,
    position: PyTree = None,
    hold: Scalar | None = None,
    cost: Scalar | None = None,
    progress: Scalar | None = None,
    threshold: Scalar = 0.45,
    most_noise: Scalar = 0.8,
    radius: Scalar = 0.3,
    barrier_radius: Scalar = 2.0,
    surcharge: Scalar = 10.0,
    penalty: Scalar = 100.0,
    cell: Scalar = 0.5,
    weight: Scalar = 1.5,
    patience: Scalar = 24.0,
    expansions: int = 128,
    width: int = 4,
) -> Agent:
    """CMAX for a system with continuous states and controls. No setting is needed.

    Its `act` returns a control, and its `observe` and the world's step take one. `init` measures
    the first five keywords by walking the model, unless they are given, and keeps them as
    `memory.learnt.scales`. The others are in those terms, so they suit any system in any units.
    A *move* of the search is `hold` steps. All but `expansions` and `width` may be traced.

    Args:
        system: What the planner believes.
        units: How much each coordinate changes in a brisk step. Give one number, a vector, or a
            pytree like the state.
        position: Booleans in the same form: the coordinates in which obstacles are guessed.
        hold: For how many steps the search keeps a control, from 1 to 8.
        cost: That of a usual step.
        progress: How far the heuristic falls in a good step.
        threshold: In units. A step is wrong only if some coordinate is further off than this.
        most_noise: In units. Up to this, errors of the size that the robot usually shows are
            excused too.
        radius: In moves. A wrong step condemns like controls within this distance.
        barrier_radius: In moves: that of the obstacle that is guessed after a wrong step.
        surcharge: In moves: the most that heading into such an obstacle costs on top.
        penalty: In moves: the cost of a condemned control.
        cell: In moves: the side of the cells that share a learnt cost-to-go.
        weight: Multiplies the heuristic. Above 1 the search is greedier.
        patience: After so many moves that bring the goal no nearer, `hold` doubles. Once
            that is 8, `threshold` and `most_noise` halve instead.
        expansions: The most states that a search expands.
        width: How many of them it expands at once.

    >>> import cmax_jax as cx
    >>> system = cx.System(
    ...     step=lambda params, state, control: state + 0.1 * control,
    ...     is_goal=lambda goal, state: abs(goal - state) < 0.001,
    ...     heuristic=lambda goal, state: abs(goal - state),
    ...     controls=cx.Box(-1, 1),
    ... )
    >>> agent = cx.continuous(system)
    >>> memory = agent.init(jax.random.key(0), 0.0, 0.05)
    >>> control, memory, info = agent.act(memory, 0.0)
    >>> round(float(control), 1)
    0.5
    """
    model = CheckedSystem(system)
    budget = Budget.checked(model, expansions, width)
    for name, value in {"cost": cost, "progress": progress, "hold": hold}.items():
        if value is not None:
            checks.check_number(name, value, most=MAX_HOLD if name == "hold" else np.inf)
    if any(
        not isinstance(leaf, jax.core.Tracer) and not (np.asarray(leaf) > 0).all()
        for leaf in jax.tree.leaves(units)
    ):
        raise ValueError(f"units must be positive, got {units!r:.80}")
    settings: dict[str, Any] = {
        "cell": cell,
        "weight": weight,
        "radius": radius,
        "patience": patience,
    }
    for name, value in settings.items():
        checks.check_number(name, value)
    may_be_zero = {
        "threshold": threshold,
        "most_noise": most_noise,
        "barrier_radius": barrier_radius,
        "surcharge": surcharge,
    }
    for name, value in may_be_zero.items():
        checks.check_number(name, value, zero=True, most=MAX_PENALTY)
    checks.check_number("penalty", penalty, infinite=True, most=MAX_PENALTY)
    policy = Continuous(
        model=model,
        given=Scales._make([units, position, hold, cost, progress]),
        penalty=penalty,
        expansions=budget.expansions,
        width=budget.width,
        **settings,
        **may_be_zero,
    )
    return Agent(policy, _FAILURES)


def price(
    agent: Agent, memory: Memory, state: State, control: Any, next_state: State = None
) -> jax.Array:
    """What the wrong moves in a memory add to the cost of one step, for use in another planner.

    It is zero wherever nothing has gone wrong. Teach the memory with `agent.observe`, which takes
    controls from any planner.

    Args:
        agent: From `continuous`.
        memory: One of that agent's.
        state: Where the step begins.
        control: That of the step.
        next_state: Where the model says that it ends. It is worked out if it is omitted.

    Returns:
        A float in the unit of the system's `cost`, in which a step costs 1 by default.
    """
    if not isinstance(core_of(agent).policy, Continuous):
        raise TypeError("price needs an agent from cx.continuous")
    arrays = trees.as_arrays("a step", (state, jnp.asarray(control), next_state))
    return _price(core_of(agent), check_kind(memory), *arrays)


@functools.partial(jax.jit, static_argnums=0)
def _price(core: Core, memory: Memory, state: State, control: jax.Array, end: State) -> jax.Array:
    check_owner(core, meshes.replicated(memory))
    policy: Any = core.policy
    state = trees.conform("state", state, memory.start)
    control = trees.conform("control", control, core.model.no_control, "a control")
    end = core.model.step(memory.params, state, control) if end is None else end
    arguments = memory, state, control, trees.conform("next_state", end, memory.start)
    memory, *step = jax.lax.stop_gradient(arguments)
    return policy.price(memory.learnt, core.context(memory), *step)
