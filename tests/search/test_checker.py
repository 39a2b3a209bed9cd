import dataclasses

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


def test_the_command_checks_a_domain(cmax_command):
    assert cmax_command("check", "icy-grid", "--size", 10)[:2] == (
        0,
        "No mistake showed on the sampled states.\n",
    )
