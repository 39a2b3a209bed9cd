"""A later process reuses compiled programs without tracing, and never a stale one."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from cmax_domains import door

DOMAIN = """
import functools, sys
import cmax_jax as cx, jax, jax.numpy as jnp

def domain():
    goal = float(open("goal").read())

    def step(params, state, action):
        print("traced", file=sys.stderr)
        return state + STRIDE * jnp.linalg.cholesky(jnp.exp(0 * state)[None, None])[0, 0]

    model = cx.Model(1, step, lambda g, s: s >= goal, lambda g, s: 0.0)
    return cx.Domain(
        model=model,
        world_step=lambda w, s, a: (w, step(None, s, a)),
        make_trial=lambda seed: cx.Trial(jax.random.key(seed), 0.0),
        presets={"plain": {"cmax": functools.partial(cx.cmax, model, expansions=1, capacity=64)}},
    ).identified(goal)

class Robot:
    place = 0.0
    def observe(self): return self.place
    def move(self, action): self.place += STRIDE
    def stop(self): pass
"""


@pytest.fixture
def start(tmp_path):
    def run(words, stride, goal):
        (tmp_path / "line.py").write_text(f"STRIDE = {stride}\n{DOMAIN}")
        (tmp_path / "goal").write_text(str(goal))
        variables = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        result = subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout, "traced" in result.stderr

    return run


@pytest.mark.slow
def test_a_repeated_command_does_not_trace_unless_its_source_or_its_data_changed(start, tmp_path):
    def steps(stride, goal):
        out, traced = start("-m cmax_jax run line:domain --seeds 2 --json".split(), stride, goal)
        return json.loads(out)["trials"][1]["steps"], traced

    assert [steps(1, 12), steps(1, 12)] == [(12, True), (12, False)]
    (program,) = tmp_path.glob("cache/programs/*")
    program.write_bytes(program.read_bytes()[:-1000])
    assert [steps(1, 12), steps(2, 12), steps(2, 8)] == [(12, True), (6, True), (4, True)]


@pytest.mark.slow
def test_a_robot_that_restarts_does_not_trace(start):
    script = Path(__file__).parents[2] / "scripts" / "drive.py"
    words = script, "--domain", "line:domain", "--robot", "line:Robot"
    for goal, traces in ((3, True), (3, False), (4, True)):
        out, traced = start(words, 1, goal)
        assert (f"GOAL after {goal} moves" in out, traced) == (True, traces)


def test_a_domain_made_from_another_does_not_inherit_its_identity():
    assert door.domain().identity == door.domain().identity is not None
    assert dataclasses.replace(door.domain(), max_steps=3).identity is None


def test_a_program_that_jax_read_from_its_own_cache_is_never_stored_broken(tmp_path):
    script = """
import sys, jax, cmax_jax as cx
def f(x): return jax.numpy.sin(x) + 1
compiled = cx.keep_compiled(f, "key") if sys.argv[1] == "kept" else jax.jit(f)
print(float(compiled(jax.numpy.zeros((), float))))
"""
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for how in ("plain", "kept", "kept"):
        done = subprocess.run(
            [sys.executable, "-c", script, how],
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        assert done.stdout == "1.0\n", done.stderr
