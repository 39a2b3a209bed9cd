import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_jax._agents.history import Move
from cmax_jax._search.model import CheckedModel

KEY = jax.random.key(0)
CORRIDOR = cx.Model(
    num_actions=2,
    step=lambda params, state, action: jnp.clip(state + 2.0 * action - 1, 0, 12),
    is_goal=lambda goal, state: state == goal,
    heuristic=lambda goal, state: 0.0,
)
CONTEXT = cx.Context(CheckedModel(CORRIDOR), KEY, jnp.int32(-1), None, True, 4, jnp.not_equal)


def values_after_wandering(agent, laps, offset=0):
    """The agent's estimate at each cell after it was led up and down the corridor."""

    def lead(memory, state):
        return agent.observe(memory, state, 1, state + 1)[0], None

    cells = jnp.arange(12.0)
    memory, _ = jax.lax.scan(lead, agent.init(KEY, 0.0, 12.0), jnp.tile(cells, laps))
    return jax.vmap(lambda state: agent.act(memory, state)[2].value)(cells + offset)


def test_the_network_starts_at_the_heuristic_and_learns_the_cost_to_go():
    values = cx.MLPValues(
        features=lambda g, s: jnp.stack([g - s, s]) / 12,
        network=cx.Network(hidden=(32,), learning_rate=0.01, weight_decay=0),
    )
    replay = cx.Replay(batch_size=16, hindsight=0.5, achieved_goal=lambda state: state)
    agent = cx.cmax(CORRIDOR, 2, values=values, replay=replay, capacity=4)
    assert agent.act(agent.init(KEY, 0.0, 12.0), 0.0)[2].value == 2
    np.testing.assert_allclose(values_after_wandering(agent, 30), np.arange(12, 0, -1), atol=1.5)


def test_replay_makes_a_table_exact():
    agent = cx.cmax(CORRIDOR, 2, replay=cx.Replay(batch_size=16), capacity=16)
    np.testing.assert_array_equal(values_after_wandering(agent, 3), np.arange(12, 0, -1))


def test_replay_draws_recent_states_and_goals_from_their_future():
    replay = cx.Replay(
        updates=1, batch_size=4000, capacity=10, hindsight=0.8, achieved_goal=lambda s: s
    )
    buffer = replay.init(jnp.int32(0))
    for state in range(25):
        buffer = replay.remember(buffer, jnp.int32(state), jnp.bool_(True))
    blank = (jnp.zeros(4000, jnp.int32),) * 2
    goals, states = map(np.array, replay.run(buffer, CONTEXT, lambda _, __, *drawn: drawn, blank))
    np.testing.assert_allclose(np.bincount(states)[15:] / 4000, 0.1, atol=0.02)
    assert abs((goals >= 0).mean() - 0.8) < 0.02
    assert ((goals == -1) | (goals >= states)).all()
    assert set(goals[states == 15]) == {-1, *range(15, 25)}


def test_spheres_follow_the_users_metric_for_each_action_until_full():
    rng = np.random.default_rng(0)
    centres, actions = rng.random((60, 2), np.float32), rng.integers(0, 2, 60)
    spheres = cx.Hyperspheres(
        radius=0.1, threshold=0, metric=lambda a, b: abs(a - b).sum(), capacity=21
    )
    add = jax.jit(lambda store, move: spheres.add(store, CONTEXT, move, None, True))
    store, kept = spheres.init(CONTEXT, centres[0], None), []
    for centre, action in zip(centres, actions, strict=True):
        store, full = add(store, Move(centre, action, centre))
        assert full == (sum(a == action for _, a in kept) == 21)
        kept += [] if full else [(centre, action)]
    assert not add(store, Move(centres[0], actions[0], centres[0]))[1]  # a repeat needs no room

    queries = rng.random((300, 2), np.float32)
    inside = jax.vmap(lambda query: spheres.read(store, CONTEXT, query)[0])(queries)
    expected = [
        [any(a == action and abs(query - c).sum() <= 0.1 for c, a in kept) for action in (0, 1)]
        for query in queries
    ]
    np.testing.assert_array_equal(inside, expected)


def test_revisits_end_a_cycle_that_errors_below_the_threshold_cause():
    """From 0 and 10 the model slips through to the goal by way of the other, but never really."""
    states = jnp.array([0.0, 10, 0.1, 10.1, 20, 30, 40, 99])
    successors = jnp.array([[3, 4], [2, 4], [7, 2], [7, 3], [5, 5], [6, 6], [7, 7], [7, 7]])

    def step(params, state, action):
        return states[successors[jnp.abs(states - state).argmin(), action]]

    def run(revisit):
        agent = cx.cmax(
            cx.Model(2, step, lambda goal, state: state == 99, lambda goal, state: 0),
            8,
            incorrect=cx.Hyperspheres(radius=0.1, threshold=0.5, capacity=4),
            values=cx.CellValues(cell=jnp.round, capacity=16, revisit=revisit),
        )
        trial = cx.Trial(jax.random.key(0), 0.0)
        return cx.rollout(agent, lambda w, s, a: (w, jnp.round(step(w, s, a))), trial, 50)

    stuck, freed = map(jax.jit(run), (0.0, 0.5))
    assert (stuck.status, stuck.wrong_moves) == (cx.Status.STEP_LIMIT, 0)
    assert (freed.status, freed.wrong_moves) == (cx.Status.GOAL, 0)
