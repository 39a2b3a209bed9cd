"""Moves that fail for a while, and guesses that would trap an agent."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import arm, door, icy_grid, maps, pick_place
from tests import graphs, oracles, rooms
from tests.graphs import ACTIONS, STATES
from tests.rooms import BEFORE_WALL, TRIAL

SEEDS = np.arange(1000, 1200, dtype=np.int32)


def unreliable(world_step, refuses=lambda *_: False):
    """Its world is a key, the chance of a slip, the refusals to come, and the inner world."""

    def step(world, state, action):
        key, chance, refusals, inner = world
        key, draw = jax.random.split(key)
        after, reached = world_step(inner, state, action)
        refused = refuses(state, reached) & (refusals > 0)
        stays = refused | (jax.random.uniform(draw) < chance)
        return (key, chance, refusals - refused, after), jnp.where(stays, state, reached)

    return step


def run(agent, step, make_trial, seeds, max_steps, chance=0.0, refusals=0):
    trials = jax.vmap(make_trial)(seeds)
    faults = (np.broadcast_to(each, seeds.shape) for each in (chance, refusals))
    trials = trials._replace(world=(jax.vmap(jax.random.PRNGKey)(seeds), *faults, trials.world))
    return jax.device_get(cx.rollout_batch(agent, step, trials, max_steps))


def test_a_move_gets_dearer_with_each_failure_and_is_forgiven_when_it_works():
    line = cx.Model(1, lambda p, s, a: s + 1, lambda g, s: s == g, lambda g, s: g - s)
    agent = cx.planner(line, cx.Retry(penalty=40, tries=4))
    memory, values = agent.init(rooms.KEY, 0, 1), []
    for _ in range(3):
        memory = agent.observe(memory, 0, 0, 0)[0]
        values.append(float(agent.act(memory, 0)[2].value))
    assert values == [1 + 16, 2 + 32, 3 + 40]
    given_up = agent.observe(memory, 0, 0, 0)[0]
    assert agent.act(given_up, 0)[2].status == cx.Status.NO_PATH
    assert agent.act(agent.retarget(given_up, 1), 0)[2].value == 17
    forgiven = agent.observe(memory, 0, 0, 1)[0]
    assert (agent.act(forgiven, 0)[2].value, agent.is_wrong(forgiven, 0)[0]) == (1, False)
    assert not agent.is_wrong(agent.retarget(forgiven, 1, None), 0)[0]
    # Two later tries failed and one worked, so a failure now costs (16 + 2) / (1 + 1).
    assert agent.act(agent.observe(forgiven, 0, 0, 0)[0], 0)[2].value == 1 + 9


@pytest.mark.slow
def test_a_small_grid_is_crossed_although_one_move_in_five_slips():
    def make_trial(seed):
        walls = jnp.zeros((12, 12), bool).at[6].set(jnp.arange(12) != seed % 12)
        return cx.Trial(rooms.KEY, jnp.array([0, 0]), jnp.array([11, 11]), walls & False, walls)

    step = unreliable(rooms.world_step)
    patient, plain = (
        run(cx.cmax(rooms.MODEL, 5, 1e4, retry=r, capacity=256), step, make_trial, SEEDS, 2000, 0.2)
        for r in (True, False)
    )
    assert (patient.status == cx.Status.GOAL).all()
    assert patient.steps.mean() <= 160
    assert (plain.status == cx.Status.GOAL).mean() < 0.9


@pytest.mark.slow
def test_retrying_costs_little_where_failures_are_real():
    domain = icy_grid.domain(ice=0.7, size=30)
    trials = jax.vmap(domain.make_trial)(SEEDS)
    plain, patient = (
        cx.rollout_batch(cx.cmax(domain.model, 5, 900, retry=r), domain.world_step, trials, 10**5)
        for r in (False, True)
    )
    assert patient.steps.mean() < 1.1 * plain.steps.mean()


def test_a_forbidden_move_is_given_up_after_eight_tries():
    sealed = rooms.WALL.copy()
    sealed[3] = True
    agent = cx.cmax(rooms.MODEL, 36, math.inf, retry=True, capacity=64)
    end = cx.rollout(agent, rooms.world_step, TRIAL._replace(world=sealed))
    assert (end.status, end.wrong_moves) == (cx.Status.NO_PATH, 8 * rooms.SIDE)


def two_rooms(folder, known, sealed=False):
    rows = ["@" * 26, *["@" + "." * 12 + "@" + "." * 11 + "@"] * 20, "@" * 26]
    rows[15] = rows[15] if sealed else "@" + "." * 24 + "@"
    (path := folder / "rooms.map").write_text(
        "type octile\nheight 22\nwidth 26\nmap\n" + "\n".join(rows)
    )
    return maps.domain(path, known=known, start=(3, 3), goal=(22, 3))


@pytest.mark.slow
@pytest.mark.parametrize("known", [False, True])
def test_the_map_agent_passes_a_door_that_refuses_and_bears_slips(known, tmp_path):
    domain = two_rooms(tmp_path, known)
    step = unreliable(domain.world_step, lambda state, to: (to[0] == 13) & (state[0] == 12))
    chances, refusals = np.array([0, 0] + [0.1] * 40), np.array([1, 3] + [0] * 40)
    task = domain.recipe()(), step, lambda seed: domain.make_trial(0 * seed), SEEDS[:42]
    assert (run(*task, 5000, chances, refusals).status == cx.Status.GOAL).all()


@pytest.mark.slow
def test_the_map_agent_still_finds_that_a_wall_is_sealed(tmp_path):
    domain = two_rooms(tmp_path, known=False, sealed=True)
    agent = domain.recipe()()
    trial = jax.jit(
        lambda: cx.rollout(agent, domain.world_step, domain.make_trial(0), 20_000),
        compiler_options=graphs.OPTIMIZED,
    )
    assert trial().status == cx.Status.NO_PATH


@pytest.mark.slow
@pytest.mark.parametrize("make", [icy_grid.domain, door.domain, pick_place.domain, arm.domain])
def test_default_agents_arrive_although_commands_are_lost(make):
    domain = make()

    def step(world, state, action):
        key, draw = jax.random.split(world[0])
        lost = jax.random.uniform(draw) < world[1]
        both = (world[3], state), domain.world_step(world[3], state, action)
        inner, reached = jax.tree.map(lambda a, b: jnp.where(lost, a, b), *both)
        return (key, *world[1:3], inner), reached

    ends = run(domain.recipe()(), step, domain.make_trial, SEEDS[:12], domain.max_steps, 0.125)
    assert (ends.status == cx.Status.GOAL).all()


def test_the_tuned_grid_makes_use_of_moves_that_the_ice_turns_round():
    domain = icy_grid.domain(ice=0.8)
    trials = jax.vmap(domain.make_trial)(SEEDS[:50])
    ends = cx.rollout_batch(domain.recipe()(), domain.world_step, trials, 10**5)
    assert ((ends.status == cx.Status.GOAL).all(), ends.steps.mean() < 996) == (True, True)


def fickle(world, state, action):
    """Each move goes to its wrong place so many times, and from then on where the model says."""
    truth, right, left = world
    reached = jnp.where(left[state, action] > 0, truth[state, action], right[state, action])
    return (truth, right, left.at[state, action].add(-1)), reached


def fickle_trials(count):
    """Only graphs in which, by Dijkstra, the moves that end up right lead on from every state."""
    found, rng = [], np.random.default_rng(0)
    while len(found) < count:
        graph = graphs.random_graph(rng.integers(2**31), safe=False, wrong=0.5)
        stays = rng.random((STATES, ACTIONS)) < 0.3
        truth = np.where(stays, np.arange(STATES, dtype=np.int32)[:, None], graph.truth)
        left = rng.choice(np.int32([1, 2, 3, 10**9]), (STATES, ACTIONS))
        lasting = (left > 3) & (truth != graph.successors)
        costs = np.where(lasting, np.inf, graph.costs)
        if max(oracles.dijkstra(graph.successors, costs, graph.goal)) < math.inf:
            found.append(graphs.trial(graph)._replace(world=(truth, graph.successors, left)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def misled(**settings):
    """Every kind of guess, each made as misleading as it can be."""
    guide = cx.Guide(
        prepare=lambda now: jax.random.uniform(now.key, (STATES,)),
        heuristic=lambda noise, goal, state: 50 * noise[state],
        values=cx.CellValues(cell=lambda state: state // 6, capacity=64, max_target=30),
    )
    rules = (
        cx.Retry(100.0, incorrect=cx.Spheres(radius=8, capacity=STATES)),
        cx.Barriers(bodies=lambda s: s[None, None], radius=5, threshold=0.5, capacity=STATES),
        cx.RepeatCharge(cell=lambda state: state // 6, capacity=8),
    )
    return cx.planner(graphs.model(), *rules, values=guide, weight=5.0, **settings)


@pytest.mark.parametrize(
    "build",
    [
        lambda n: misled(expansions=4, fall_back_after=n),
        lambda n: misled(expansions=8, width=2, keep_plan=True, fall_back_after=n),
        lambda n: cx.planner(
            graphs.model(),
            cx.Retry(doubt=1),
            cx.Redirect(dead_ends=False),
            expansions=1,
            weight=3.0,
            fall_back_after=n,
        ),
    ],
    ids=["guesses", "wide", "greedy"],
)
@pytest.mark.slow
def test_an_agent_that_falls_back_arrives_wherever_the_oracle_finds_a_way(build):
    trials = fickle_trials(150)
    patient, stubborn = (cx.rollout_batch(build(n), fickle, trials, 8000) for n in (20, 0))
    assert (patient.status == cx.Status.GOAL).all()
    assert (stubborn.status != cx.Status.GOAL).any()  # so it is falling back that does it


def test_retrying_alone_arrives_wherever_the_oracle_finds_a_way():
    trials = fickle_trials(150)
    patient, plain = (
        cx.rollout_batch(cx.cmax(graphs.model(), 5, 1e4, retry=r), fickle, trials, 8000)
        for r in (True, False)
    )
    assert (patient.status == cx.Status.GOAL).all()
    assert (plain.status != cx.Status.GOAL).any()


def test_trust_halves_after_one_three_and_seven_spans_and_returns_at_the_goal():
    agent = cx.planner(rooms.MODEL, cx.Retry(), weight=5.0, fall_back_after=2, capacity=64)
    memory, weights = agent.init(*TRIAL[:4]), []
    for _ in range(15):
        weights.append(float(agent.value(memory, BEFORE_WALL)) / 3)
        memory = agent.observe(memory, rooms.START, 1, rooms.START)[0]
    assert weights == [5] * 2 + [3] * 4 + [2] * 8 + [1]
    memory = agent.observe(memory, rooms.GOAL - rooms.MOVES[0], 0, rooms.GOAL)[0]
    assert agent.value(memory, BEFORE_WALL) == 15


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"doubt": -1}, "doubt must"),
        ({"tries": 0}, "tries must be at least 1"),
        ({"incorrect": rooms.SPHERES}, "must be Spheres.*threshold belongs to the planner's judge"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dataclasses.replace(cx.Retry(), **settings)
