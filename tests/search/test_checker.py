import dataclasses

import jax
import jax.numpy as jnp
import pytest

import cmax_jax as cx

SOUND = cx.Model(
    num_actions=2,
    step=lambda params, state, action: state + 2.0 * action - 1,
    cost=lambda params, state, action: jnp.where(
        (state == 0) & (action == 0) | (state == 9) & (action == 1), jnp.inf, 1
    ),
    is_goal=lambda goal, state: state == goal,
    heuristic=lambda goal, state: jnp.abs(goal - state),
    num_states=10,
    index=lambda state: state.astype(int),
)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"step": lambda p, s, a: s[None]}, ["step's result has shape (1,)"]),
        ({"step": lambda p, s, a: s + 1 if a else s}, ["Attempted boolean conversion"]),
        (
            {"step": lambda p, s, a: jnp.where(s == 3, jnp.nan, s + 2.0 * a - 1)},
            ["step returns NaN"],
        ),
        ({"cost": lambda p, s, a: SOUND.cost(p, s, a) - (s == 4)}, ["cost is not positive"]),
        ({"heuristic": lambda g, s: 2 * jnp.abs(g - s)}, ["heuristic is inconsistent"]),
        ({"heuristic": lambda g, s: jnp.sqrt(8 - s) / 9}, ["heuristic is NaN in state 9.0"]),
        ({"index": lambda s: s.astype(int) // 2 + 7}, ["index is outside", "index is shared"]),
    ],
)
def test_each_mistake_is_found_and_nothing_else(changes, expected):
    findings = cx.check_model(dataclasses.replace(SOUND, **changes), 0.0, 7.0)
    assert len(findings) == len(expected)
    for finding, text in zip(findings, expected, strict=True):
        assert text in finding.problem
        assert finding.advice in str(finding)


def carrying(extra, update, inner=SOUND):
    """A model whose state has something beside the position."""
    model = cx.Model(
        num_actions=2,
        step=lambda p, s, a: {"x": inner.step(p, s["x"], a), "extra": update(s["extra"], a)},
        cost=lambda p, s, a: inner.cost(p, s["x"], a),
        is_goal=lambda g, s: inner.is_goal(g, s["x"]),
        heuristic=lambda g, s: inner.heuristic(g, s["x"]),
    )
    return [finding.problem for finding in cx.check_model(model, {"x": 0.0, "extra": extra}, 7.0)]


@pytest.mark.parametrize(
    ("extra", "update", "expected"),
    [
        (0, lambda n, a: n + 1, "state['extra'] behaves like a counter"),
        (20, lambda n, a: jnp.maximum(n - 1, 0), "state['extra'] behaves like a counter"),
        (0.0, lambda t, a: t + 0.02, "state['extra'] behaves like a counter"),
        (0, lambda paid, a: paid + 1 + a, "state['extra'] behaves like a counter"),
        (
            jnp.zeros(3, int),
            lambda v, a: v.at[2].add(1),
            "state['extra'][2] behaves like a counter",
        ),
        (jax.random.key(0), jax.random.fold_in, "state['extra'] is a PRNG key"),
        (jax.random.PRNGKey(0), jax.random.fold_in, "state['extra'] behaves like a PRNG key"),
        (jnp.ones(2), lambda v, a: jnp.sin(3.7 * v[::-1] + a + v), "states never recur in"),
        (0, lambda phase, a: (phase + 1) % 10, None),
        (0, lambda last, a: a, None),
    ],
)
def test_what_keeps_states_from_recurring_is_named(extra, update, expected):
    problems = carrying(extra, update)
    assert [problem[: len(expected or "")] for problem in problems] == [expected] * bool(expected)


def test_progress_towards_the_goal_is_no_counter():
    road = cx.Model(
        2, lambda p, s, a: s + 1 + a, lambda g, s: s >= g, lambda g, s: (g - s).clip(0) / 2
    )
    assert cx.check_model(road, 0, 500) == []


def test_the_command_checks_a_domain(cmax_command):
    assert cmax_command("check", "icy-grid", "--size", 10)[:2] == (
        0,
        "No mistake showed on the sampled states.\n",
    )
