import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from tests.robot.corridor import MODEL, MOVES

KEY, START, GOAL = jax.random.key(0), jnp.zeros(2), jnp.array([4.0, 0.0])
SPHERES = cx.Hyperspheres(radius=0.1, threshold=0.02, capacity=64)
SMALL = {"expansions": 2, "capacity": 256}


def observe(agent, memory, action, miss, state=START):
    """A move that ends `miss` to the side of its prediction."""
    return agent.observe(
        memory, state, action, state + jnp.array(MOVES[action]) + jnp.array([0, miss])
    )


def test_the_level_of_noise_follows_the_robot_between_the_threshold_and_the_ceiling():
    agent = cx.cmax(MODEL, **SMALL, incorrect=SPHERES, noise=cx.Noise(ceiling=0.5))
    for usual, excused, wrong in (
        (0.001, 0.019, 0.03),
        (0.1, 0.2, 0.3),
        (0.4, 0.49, 0.51),
        (0.9, 0.49, 0.9),
    ):
        memory = agent.init(KEY, START, GOAL)
        for _ in range(16):
            memory, _ = observe(agent, memory, 0, usual)
        memory = agent.retarget(memory, -GOAL)
        assert [observe(agent, memory, 0, miss)[1].wrong for miss in (excused, wrong)] == [
            False,
            True,
        ]


class Counter:
    """Counts the moves that went right and wrong, and charges for +x by the wrong ones."""

    def init(self, start):
        return jnp.zeros(2)

    def learn(self, store, state, action, next_state, wrong):
        return store.at[wrong.astype(int)].add(1)

    def surcharge(self, store, state, action, successor):
        return 10 * store[1] * (action == 0)


def test_a_belief_sees_every_move_and_a_guide_is_prepared_only_when_due(tmp_path):
    barriers = cx.Barriers(bodies=lambda state: state[None], radius=0.1, threshold=0.1, capacity=2)
    guide = cx.Guide(
        prepare=lambda now: (now.belief.sum(), now.goal, now.barriers[0, :, 0]),
        heuristic=lambda prepared, goal, state: 100 + jnp.abs(prepared[1] - state).sum(),
        patience=3,
    )
    agent = cx.cmax(
        MODEL, 1, incorrect=SPHERES, barriers=barriers, belief=Counter(), guide=guide, capacity=256
    )
    memory, seen = agent.init(KEY, START, GOAL), []
    assert agent.value(memory, START) == 4
    for miss in (0, 0, 0, 0, 0, 1, 0):
        action, memory, _ = agent.act(memory, START)
        seen.append(int(memory.learnt.values.prepared[0]))
        memory, _ = observe(agent, memory, 2, miss)
    assert seen == [0, 0, 0, 0, 4, 4, 6]
    assert (memory.learnt.values.prepared[2].tolist(), action != 0) == ([0, 1], True)
    assert agent.value(memory, GOAL - 1) == 102
    _, idle, _ = agent.act(memory, START, active=False)
    idle, _ = agent.observe(idle, START, 0, START, active=False)
    jax.tree.map(np.testing.assert_array_equal, idle, memory)

    cx.save_memory(tmp_path / "m", agent, agent.retarget(memory, -GOAL))
    memory = agent.act(cx.load_memory(tmp_path / "m", agent, memory), START)[1]
    assert memory.learnt.belief.tolist() == [6, 1]
    assert memory.learnt.values.prepared[1].tolist() == [-4, 0]


def test_a_cell_is_blocked_only_once_nothing_else_explains_a_bump():
    needs = jnp.array([[0, 1], [0, -1], [1, 2], [3, 99]])
    belief = cx.Occupancy(
        num_cells=5,
        needs=lambda state, action: needs[action],
        near=lambda cell: jnp.stack([cell - 1, cell + 1]),
        caution=1.0,
        penalty=50,
    )
    agent = cx.cmax(MODEL, **SMALL, belief=belief)
    memory, stages = agent.init(KEY, START, GOAL), []
    for action, miss in ((0, 1), (1, 0), (0, 1), (2, 1)):
        memory, _ = observe(agent, memory, action, miss)
        stages.append(
            [float(belief.surcharge(memory.learnt.belief, START, a, START)) for a in range(4)]
        )
    assert stages == [[2, 1, 2, 0], [1, 0, 2, 0], [50, 0, 50, 0], [50, 0, 50, 0]]
    assert memory.learnt.belief.suspicion[:5].tolist() == [-1, np.inf, 1, 0, 0]


@pytest.mark.slow
def test_a_host_simulator_gets_whole_rounds_once_and_gives_the_same_trials():
    batches = []

    def simulate(states, actions):
        batches.append(len(states))
        return np.round(states) + np.array(MOVES)[actions]

    step = cx.on_host(simulate, remember=10_000)
    hosted = cx.Model(
        4, lambda params, state, action: step(state, action), MODEL.is_goal, MODEL.heuristic
    )

    def world_step(world, state, action):
        target = MODEL.step(None, state, action)
        return world, jnp.where((target[0] == 2) & (jnp.abs(target[1]) <= 1), state, target)

    trials = jax.vmap(lambda y: cx.Trial(KEY, START.at[1].set(y), GOAL))(jnp.arange(-1.0, 2))
    ours, plain = (
        jax.device_get(
            cx.rollout_batch(cx.cmax(model, 8, width=4, capacity=256), world_step, trials, 50)
        )
        for model in (hosted, MODEL)
    )
    jax.tree.map(np.testing.assert_array_equal, ours, plain)
    assert (max(batches) > 8, sum(batches) < ours.simulated.sum() / 3) == (True, True)


def test_a_host_simulator_keeps_the_form_of_a_state_under_any_batching():
    step = cx.on_host(lambda state, by: {"n": state["n"] + by, "x": state["x"] * by[:, None]})
    state, by = {"n": jnp.arange(3), "x": jnp.ones((3, 2))}, jnp.arange(4)
    found = jax.vmap(jax.vmap(step, (None, 0)), (0, None))(state, by)
    np.testing.assert_array_equal(found["n"], np.arange(3)[:, None] + np.arange(4))
    np.testing.assert_array_equal(found["x"], np.ones((3, 1, 2)) * np.arange(4)[:, None])
    with pytest.raises(Exception, match="simulate must return the shape"):
        jax.block_until_ready(cx.on_host(lambda state: state[:, :1])(START))
