import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx

MOVES = jnp.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
PLANE = cx.Model(
    num_actions=4,
    step=lambda params, state, action: state + MOVES[action],
    is_goal=lambda goal, state: (state == goal).all(),
    heuristic=lambda goal, state: jnp.abs(goal - state).sum(),
)
KEY = jax.random.key(0)


def barriers(**changes):
    return cx.Barriers(**{"bodies": lambda s: s[None], "radius": 4.0, "threshold": 0.5} | changes)


def test_barriers_meet_a_wall_less_often_and_get_round_it_sooner(strict):
    def world_step(world, state, action):
        target = state + MOVES[action]
        return world, jnp.where((target[0] == 5) & (jnp.abs(target[1]) <= 7), state, target)

    def run(radius):
        agent = cx.cmax(PLANE, 128, capacity=4096, barriers=barriers(radius=radius, surcharge=30))
        return cx.rollout(agent, world_step, cx.Trial(KEY, jnp.zeros(2), jnp.array([10.0, 0])))

    without, wide = jax.device_get([*map(jax.jit(run), (0.0, 4.0))])
    assert without.status == wide.status == cx.Status.GOAL
    assert wide.wrong_moves <= without.wrong_moves / 2
    assert wide.steps < without.steps
    assert wide.cost == wide.steps


def test_only_going_deeper_costs_and_only_for_the_first_body_that_missed():
    """The second body follows the first at a distance, so both miss."""
    part = barriers(
        bodies=lambda s: jnp.stack([s, s - jnp.array([20.0, 0])]), surcharge=8, capacity=1
    )
    agent = cx.cmax(PLANE, 1, capacity=64, barriers=part)
    here = jnp.zeros(2)
    memory, info = agent.observe(agent.init(KEY, here, here), here, 0, here)
    assert info.status == cx.Status.GOAL

    def cost(state, action):
        """With the goal one move away, the plan's value is that move's cost, or 3 for a detour."""
        state = jnp.array(state, float)
        return agent.act(memory._replace(goal=state + MOVES[action]), state)[2].value

    # The ball is round (1, 0).
    np.testing.assert_allclose(cost([1, 4.5], 3), 1 + 8 * (1 - 3.5 / 4))
    assert cost([1, 2], 3) == 3
    assert cost([1, 2], 2) == cost([1, 6], 3) == cost([21, 2], 3) == 1
    assert agent.observe(memory, here, 0, here)[1].status == cx.Status.GOAL
    assert agent.observe(memory, here, 2, here)[1].status == cx.Status.MEMORY_FULL


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radius": (1.0, 2.0)}, "radius has 2 values, but there are 1 bodies"),
        ({"radius": (-1.0,)}, "radius must be zero or more"),
        ({"bodies": lambda state: state}, "bodies must return a row for each body"),
        ({"surcharge": np.inf}, "surcharge must be finite"),
    ],
)
def test_bad_barriers_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cx.cmax(PLANE, barriers=barriers(**changes)).init(KEY, jnp.zeros(2), jnp.ones(2))


def test_a_weighted_model_scales_only_the_heuristic():
    found = cx.search(PLANE.weighted(2.5), jnp.zeros(2), jnp.array([9.0, 0]), expansions=2)
    assert found.value == 2 + 2.5 * 7
    with pytest.raises(ValueError, match="weight must be positive"):
        PLANE.weighted(0)
