"""A planner built on evosax's CMA-ES sticks at an unknown wall, until `cx.price` is in its cost."""

from typing import Any

import jax
import jax.numpy as jnp
from evosax.algorithms import Sep_CMA_ES

import cmax_jax as cx

START, GOAL = jnp.zeros(2), jnp.array([2.0, 0.0])
KNOTS, HOLD, LIMIT = 4, 6, 200

system = cx.System(
    step=lambda params, state, control: state + 0.1 * control,
    is_goal=lambda goal, state: jnp.linalg.norm(goal - state) < 0.1,
    heuristic=lambda goal, state: jnp.linalg.norm(goal - state),
    controls=cx.Box(-1, [1, 1]),
)
agent = cx.continuous(system)  # it only learns here: its `act` is never called
sampler = Sep_CMA_ES(population_size=32, solution=jnp.zeros((KNOTS, 2)))


def world_step(state: jax.Array, control: jax.Array) -> jax.Array:
    after = state + 0.1 * control
    return jnp.where((jnp.abs(after[0] - 1) < 0.1) & (jnp.abs(after[1]) < 0.6), state, after)


def cost(knots: jax.Array, start: jax.Array, memory: cx.Memory, lend: bool) -> jax.Array:
    """The distance from the goal, summed along the plan, and the price of each step."""

    def advance(state: jax.Array, control: jax.Array) -> tuple[jax.Array, Any]:
        after = system.step(None, state, control)
        price = cx.price(agent, memory, state, control, after)
        return after, system.heuristic(GOAL, after) + lend * price

    return jax.lax.scan(advance, start, jnp.repeat(jnp.tanh(knots), HOLD, axis=0))[1].sum()


@jax.jit
def plan(key: jax.Array, state: jax.Array, memory: cx.Memory, lend: bool) -> jax.Array:
    """The first control of the best plan in ten generations."""
    settings = sampler.default_params

    def generation(search: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
        plans, search = sampler.ask(keys[0], search, settings)
        costs = jax.vmap(lambda knots: cost(knots, state, memory, lend))(plans)
        search, found = sampler.tell(keys[1], plans, costs, search, settings)
        return search, found["best_solution"]

    search = sampler.init(key, jnp.zeros((KNOTS, 2)), settings)
    best = jax.lax.scan(generation, search, jax.random.split(key, (10, 2)))[1][-1]
    return jnp.tanh(best[:2])


def arrives(lend: bool) -> bool:
    state, memory = START, agent.init(jax.random.key(0), START, GOAL)
    for steps, key in enumerate(jax.random.split(jax.random.key(1), LIMIT), 1):
        control = plan(key, state, memory, lend)
        reached = world_step(state, control)
        memory, _ = agent.observe(memory, state, control, reached)
        state = reached
        if system.is_goal(GOAL, state):
            print(f"{'With' if lend else 'Without'} the price, it arrives in {steps} steps")
            return True
    print(f"{'With' if lend else 'Without'} the price, it is at {state} after {LIMIT} steps")
    return False


assert not arrives(lend=False)
assert arrives(lend=True)
