"""Forgetting on request, and making room."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from tests import rooms
from tests.rooms import AGENTS, KEY, MODEL, TRIAL

BUMPS = np.array([[2, 0], [2, 3], [0, 5]], np.int32)


def after_bumps(agent):
    memory = agent.init(*TRIAL[:4])
    for state in BUMPS:
        memory = agent.observe(memory, state, 0, state)[0]
    return agent.observe(memory, rooms.GOAL + 1, 1, rooms.GOAL + 1, failed=True)[0]


def known(agent, memory):
    return [bool(agent.is_wrong(memory, state)[0]) for state in BUMPS]


@pytest.mark.parametrize("name", ["cmax", "adaptive", "knn", "q"])
def test_a_region_or_what_is_old_is_forgotten_and_the_rest_is_kept(name):
    agent = AGENTS[name]
    memory = after_bumps(agent)
    choices = [
        ({"where": lambda state: (state[0] == 3) & (state[1] > 1)}, [True, False, True]),
        ({"where": lambda state: state[0] == 0}, [True, True, False]),
        ({"older_than": 2}, [False, False, True]),
        ({"older_than": 4}, [True, True, True]),
        ({"older_than": 2, "where": lambda state: state[1] > 1}, [True, False, True]),
        ({}, [False, False, False]),
    ]
    for choice, kept in choices:
        after = agent.forget(memory, **choice)
        assert known(agent, after) == kept
        assert known(agent, agent.retarget(after, rooms.GOAL, rooms.EMPTY)) == kept
        assert agent.is_wrong(after, rooms.GOAL + 1)[1]  # it ended an episode
    assert agent.act(agent.forget(memory, older_than=3), BUMPS[0])[0] == 0


@pytest.mark.slow
def test_after_forgetting_a_wall_that_is_gone_the_robot_goes_straight():
    agent = cx.cmax(MODEL, 36, capacity=64, keep_plan=True)
    memory = cx.rollout(agent, rooms.world_step, TRIAL, keep_memory=True).memory
    both = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), memory)
    both = jax.jit(jax.vmap(lambda m, n: agent.forget(m, older_than=n)))(both, jnp.array([0, 99]))
    trials = jax.tree.map(lambda x: jnp.stack([x] * 2), TRIAL._replace(world=rooms.EMPTY))
    assert cx.rollout_batch(agent, rooms.world_step, trials, memory=both).steps.tolist() == [5, 15]


LINE = cx.Model(2, lambda p, s, a: s + 1 + a, lambda g, s: s >= g, lambda g, s: (g - s) / 3)
BARRIERS = cx.Barriers(bodies=lambda s: s[None, None], radius=0.5, threshold=0.5, capacity=4)
SMALL = {
    "values": {"values": cx.CellValues(cell=lambda state: state, capacity=8)},
    "table": {"capacity": 8},
    "spheres": {"incorrect": cx.Hyperspheres(radius=0.1, threshold=0.5, capacity=4)},
    "barriers": {"barriers": BARRIERS},
}


@pytest.mark.parametrize("name", SMALL)
def test_a_full_memory_makes_room_and_says_so(name):
    def limping(world, state, action):
        return world, state + 1

    full, roomy = (
        cx.rollout(
            cx.cmax(LINE, 2, retry=retry, **SMALL[name]),
            limping,
            cx.Trial(KEY, 0, 40),
            keep_memory=True,
        )
        for retry in (False, True)
    )
    assert (full.status, full.made_room) == (cx.Status.MEMORY_FULL, None)
    assert (roomy.status, roomy.made_room > 0) == (cx.Status.GOAL, True)
    if name == "spheres":
        assert sorted(roomy.memory.learnt.response.moves.centres[1].tolist()) == [35, 36, 37, 38]


def test_a_full_list_of_wrong_moves_drops_its_oldest():
    agent = cx.cmax(LINE, capacity=2048)
    bump = lambda memory, state: (agent.observe(memory, state, 0, state)[0], None)  # noqa: E731
    memory = jax.lax.scan(bump, agent.init(KEY, 0, 9999), jnp.arange(1030))[0]
    memory = agent.forget(memory, where=lambda state: state == 1028)
    wrong = jax.vmap(lambda state: agent.is_wrong(memory, state)[0])(jnp.arange(1030))
    assert np.flatnonzero(~wrong).tolist() == [0, 1, 2, 3, 4, 5, 1027, 1028]


class Walker:
    def __init__(self):
        self.state, self.walls = rooms.START, rooms.WALL

    def observe(self):
        return self.state

    def move(self, action):
        self.state = np.asarray(rooms.step(self.walls, self.state, action))

    def stop(self):
        pass


def test_a_running_agent_is_told_to_forget_and_a_kill_does_not_undo_that(tmp_path):
    agent, robot, path = cx.cmax(MODEL, 36, capacity=64), Walker(), tmp_path / "m"
    blank, on_disk = agent.init(*TRIAL[:4]), []

    def watch(step):
        if step.number == 7:
            robot.walls = rooms.EMPTY
            return cx.Forget(where=lambda state: state[0] == 3)
        if step.number in (6, 8):
            saved = cx.load_memory(path, agent, blank)
            on_disk.append((int(saved.steps), bool(agent.is_wrong(saved, rooms.BEFORE_WALL)[0])))
        return None

    report = cx.execute(agent, robot, blank, callback=watch, checkpoint=path)
    assert (report.status, report.steps < 15) == (cx.Status.GOAL, True)
    assert on_disk == [(6, True), (8, False)]


def test_a_robots_user_is_warned_when_room_is_made():
    agent = cx.cmax(MODEL, 2, retry=True, capacity=6)
    with pytest.warns(UserWarning, match="memory was full"):
        cx.execute(agent, Walker(), agent.init(*TRIAL[:4]), max_steps=20)
