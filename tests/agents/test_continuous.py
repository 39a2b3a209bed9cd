"""`cx.continuous`, on systems whose right answers are easy to work out."""

import dataclasses
import doctest
import functools
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import vehicles
from cmax_jax._continuous import agent as agent_module
from cmax_jax._search import system as system_module

KEY, START, GOAL = jax.random.key(0), jnp.zeros(2), jnp.array([1.0, 0.0])
PUCK = cx.System(
    step=lambda stride, state, control: state + stride * control,
    is_goal=lambda goal, state: jnp.linalg.norm(goal - state) < 0.002,
    heuristic=lambda goal, state: jnp.linalg.norm(goal - state),
    controls=cx.Box([-1, -1], [1, 1]),
)
AGENT = cx.continuous(PUCK, expansions=32)
AT_WALL, EAST = jnp.array([0.4, 0.0]), jnp.array([1.0, 0.0])


def walled(half_length, state, control):
    end = state + 0.1 * control
    blocked = (jnp.abs(end[0] - 0.5) < 0.08) & (jnp.abs(end[1]) < half_length)
    return half_length, jnp.where(blocked, state, end)


@functools.cache
def blank():
    return AGENT.init(KEY, START, GOAL, 0.1)


def bumped():
    return AGENT.observe(blank(), AT_WALL, EAST, AT_WALL)[0]


def scales(system, start, goal, params=None, **given):
    return cx.continuous(system, **given).init(KEY, start, goal, params).learnt.scales


def test_it_goes_round_a_wall_to_a_goal_far_smaller_than_a_step():
    lengths = jnp.array([0.0, 0.3, 0.5])
    goal = jnp.array([0.963, 0.021])  # no sum of the box's extremes comes near it
    trials = jax.vmap(lambda length: cx.Trial(KEY, START, goal, 0.1, length))(lengths)
    ends = cx.rollout_batch(AGENT, walled, trials, 120, record=True)
    assert (ends.status == cx.Status.GOAL).all()
    assert 10 <= ends.steps[0] == ends.cost[0] <= 12
    assert ends.wrong_moves[0] == 0
    assert (ends.wrong_moves[1:] > 0).all()
    moves = jax.tree.map(lambda leaf: leaf[2, : ends.steps[2]], ends.trajectory)
    np.testing.assert_allclose(moves.predicted, moves.states + 0.1 * moves.controls, atol=1e-6)
    assert jnp.abs(moves.controls).max() <= 1
    assert (moves.controls % 1 != 0).any()


def test_a_wrong_move_is_priced_for_like_controls_in_like_states_and_can_be_forgotten():
    memory = bumped()

    def price(state, control, memory=memory):
        return float(cx.price(AGENT, memory, jnp.array(state), control))

    assert price([0.4, 0.0], EAST, blank()) == 0
    assert min(price([0.4, 0.0], EAST), price([0.41, 0.01], [0.8, 0.2])) >= 100
    assert 0 < price([0.5, -0.2], [0.0, 1.0]) < 10  # into the same place, from the side
    assert price([0.4, 0.0], -EAST) == price([0.0, 0.0], EAST) == 0
    assert AGENT.is_wrong(memory, AT_WALL).sum() == 1
    assert price([0.4, 0.0], EAST, AGENT.retarget(memory, -GOAL)) >= 100
    # With a stride of next to nothing, the model would have been right.
    for fresh in (AGENT.forget(memory), AGENT.retarget(memory, GOAL, 1e-3)):
        assert price([0.4, 0.0], EAST, fresh) == 0


@pytest.mark.slow
def test_two_controls_that_went_wrong_from_one_state_are_both_relearnt():
    memory = AGENT.observe(bumped(), AT_WALL, -EAST, AT_WALL)[0]
    assert AGENT.is_wrong(AGENT.retarget(memory, GOAL, 0.11), AT_WALL).sum() == 2


def test_the_usual_error_is_learnt_from_the_robot():
    def is_wrong(usual):
        memory = blank()
        for error in [usual] * 8 + [0.06]:
            memory, info = AGENT.observe(memory, START, EAST, 0.1 * EAST + jnp.array([0, error]))
        return bool(info.wrong)

    assert (is_wrong(0.002), is_wrong(0.04)) == (True, False)


@pytest.mark.slow
def test_scales_follow_the_units_and_the_momentum_of_a_pytree_state():
    def step(params, state, control):
        speed = 0.8 * state["speed"] + control[0]
        turn = (state["turn"] + 0.3 * control[1] + np.pi) % (2 * np.pi) - np.pi
        return {"x": state["x"] + params * speed, "speed": speed, "turn": turn, "id": state["id"]}

    system = cx.System(
        step=step,
        is_goal=lambda goal, state: state["x"] > goal,
        heuristic=lambda goal, state: goal - state["x"],
        cost=lambda params, state, control: 0.01,
        controls=cx.Box(-np.ones(2), 1),
        angles={"x": False, "speed": False, "turn": True, "id": False},
    )
    start = {"x": 0.0, "speed": 0.0, "turn": 3.0, "id": 7}
    metres, millimetres = (scales(system, start, 90 * size, size) for size in (1.0, 1000.0))
    np.testing.assert_allclose(millimetres.units, metres.units * np.array([1, 1, 1, 1000]), 1e-3)
    assert (metres.units[0], metres.units[2]) == (np.inf, pytest.approx(0.3, 1e-3))  # id, turn
    assert metres.position.tolist() == [False, False, False, True]
    assert metres.hold == millimetres.hold > 1
    np.testing.assert_allclose([metres.cost, metres.progress], [0.01, metres.units[3]], 1e-3)


@pytest.mark.slow
def test_every_number_can_be_overridden_by_a_traced_one():
    def measured(number):
        system = dataclasses.replace(PUCK, controls=cx.Box(-number * jnp.ones(2), number))
        names = "units hold cost progress threshold most_noise radius surcharge cell weight".split()
        return scales(
            system, START, GOAL, 0.1, position=[True, False], **dict.fromkeys(names, number)
        )

    found = jax.vmap(measured)(jnp.array([2.0, 3.0]))
    assert [field[1].tolist() for field in found] == [[3, 3], [True, False], 3, 3, 3]
    assert scales(PUCK, START, GOAL, 0.1).hold == 1


@pytest.mark.slow
def test_fixed_controls_are_the_only_ones_sent_and_an_unavailable_one_never_is():
    system = cx.System(
        step=lambda params, state, control: state + 0.1 * control,
        is_goal=lambda goal, state: state > goal,
        heuristic=lambda goal, state: goal - state,
        cost=lambda params, state, control: jnp.where(control == 3, jnp.inf, 1),
        controls=[-1, 1, 2, 3],
    )
    agent = cx.continuous(system, expansions=8)
    end = cx.rollout(agent, lambda w, s, u: (w, s + 0.1 * u), cx.Trial(KEY, 0.0, 0.99), record=True)
    assert end.trajectory.controls[: end.steps].tolist() == [2] * 5


@pytest.mark.slow
def test_an_idle_lane_keeps_its_memory_and_gets_no_control():
    act = jax.vmap(lambda active: AGENT.act(blank(), START, active=active))
    controls, memories, _ = act(jnp.array([True, False]))
    assert (controls[0, 0], controls[1].tolist()) == (1, [0, 0])
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[1], memories), blank())


class Robot:
    def __init__(self):
        self.state, self.controls = np.zeros(2, np.float32), []

    def observe(self):
        return self.state

    def move(self, control):
        self.controls.append(control)
        self.state = np.asarray(walled(0.3, self.state, np.array(control, np.float32))[1])

    def stop(self):
        pass


@pytest.mark.slow
def test_a_robot_is_sent_controls_and_an_interrupted_run_continues_alike(tmp_path):
    whole, broken, files = Robot(), Robot(), {"checkpoint": tmp_path / "m", "log": tmp_path / "log"}
    report = cx.execute(AGENT, whole, blank(), max_steps=120)
    assert report.status == cx.Status.GOAL
    for steps in (7, 120):
        cx.execute(AGENT, broken, blank(), max_steps=steps, **files)
    assert broken.controls == whole.controls
    assert json.loads(files["log"].read_text().splitlines()[1])["action"] == whole.controls[0]
    chex.assert_trees_all_equal(cx.load_memory(files["checkpoint"], AGENT, blank()), report.memory)
    with pytest.raises(ValueError, match=r"surcharge is 10.0 there and 3"):
        cx.load_memory(
            files["checkpoint"], cx.continuous(PUCK, expansions=32, surcharge=3), blank()
        )


def test_it_traces_under_x64_with_strict_promotion_and_has_no_gradient():
    domain = vehicles.domain("car")

    def cost(agility):
        trial = jax.tree.map(np.asarray, made._replace(key=None))._replace(key=KEY, params=agility)
        end = cx.rollout(domain.recipe()(), lambda w, s, u: (w, s), trial, record=True, repeats=2)
        return end.cost

    with jax.enable_x64():
        made = domain.make_trial(0)._replace(world=None)
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            assert jax.eval_shape(jax.grad(cost), jnp.float64(1)).dtype == jnp.float64


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cx.Box(1, -1), "finite with low <= high"),
        (lambda: cx.Box(0, np.inf), "finite with low <= high"),
        (lambda: cx.Box([0, 0], [1, 1, 1]), "arrays of one shape"),
        (lambda: dataclasses.replace(PUCK, controls=3), "must be a Box, or an array"),
        (lambda: cx.continuous(PUCK, units=[1, 0]), "units must be positive"),
        (lambda: cx.continuous(PUCK, hold=9), "hold must be at most 8"),
        (lambda: scales(PUCK, START, GOAL, 0.1, units=[1, 2, 3]), "units must be like the state"),
        (lambda: scales(dataclasses.replace(PUCK, angles=2), START, GOAL, 0.1), "angles must be"),
        (lambda: scales(PUCK, START, GOAL), "params is None"),
        (lambda: AGENT.observe(blank(), START, 1.0, START), "control"),
        (lambda: cx.cmax(PUCK), "cx.continuous"),
        (lambda: cx.continuous(ROUNDED), "system must be System"),
        (lambda: cx.price(cx.cmax(ROUNDED), blank(), START, EAST), "an agent from cx.continuous"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


MOVES = 0.125 * jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
ROUNDED = cx.Model(4, lambda p, s, a: s + MOVES[a], PUCK.is_goal, PUCK.heuristic)


def test_check_model_points_a_continuous_model_here_and_checks_a_system():
    (finding,) = cx.check_model(ROUNDED, START, GOAL)
    assert "cx.continuous" in finding.advice
    assert cx.check_model(ROUNDED, START, GOAL, exact=False) == []
    broken = dataclasses.replace(PUCK, heuristic=lambda goal, state: 100 * state[0])
    (finding,) = cx.check_model(broken, START, GOAL, 0.1)
    assert "heuristic is negative" in finding.problem


def test_a_trial_in_which_nearly_every_move_was_wrong_says_so():
    def noisy(world, state, action):
        return world, state + MOVES[action] + 1e-3

    with pytest.warns(UserWarning, match="in 1 of 1 trials nearly every move was judged wrong"):
        cx.rollout(cx.cmax(ROUNDED), noisy, cx.Trial(KEY, START, GOAL), 30)


@pytest.mark.slow
@pytest.mark.parametrize("module", [agent_module, system_module])
def test_the_docstrings_examples_hold(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.slow
def test_a_system_is_a_domain_on_the_command_line(tmp_path, cmax_command):
    name, flags = "cmax_domains.vehicles:domain", ("--kind", "cart")
    assert cmax_command("check", name, *flags)[0] == 0
    words = "run", name, *flags, "--seeds", 8, "--set", "surcharge=12", "--out", tmp_path, "--json"
    code, out, err = cmax_command(*words)
    assert code == 0, err
    assert json.loads(out)["summary"]["successes"] >= 7
    assert (tmp_path / "trial.png").exists()
    assert cmax_command("view", tmp_path, "--html", tmp_path / "page.html")[0] == 0
