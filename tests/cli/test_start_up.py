"""A later process reuses compiled programs. It skips tracing only if it runs no code but ours."""

import dataclasses
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cmax_domains
from cmax_domains import door
from cmax_jax._experiments.sharded import hasty_options

CMAX = "-m", "cmax_jax"
GRID = "--size 6 --ice 0 --agent q-learning --seeds 1 --devices 1 --max-steps 99 --json".split()
PATCH = """
from cmax_domains.icy_grid import domain, instances
instances.Instance.__iter__ = lambda self: iter((self.ice, self.start, self.goal + 99))
"""
"""Moves a bundled domain's goal off its grid."""
LINE = """
import functools
import cmax_jax as cx, jax, jax.numpy as jnp

def domain():
    def step(params, state, action):
        return state + jnp.linalg.cholesky(jnp.exp(0 * state)[None, None])[0, 0]

    model = cx.Model(1, step, lambda g, s: s >= 3, lambda g, s: 0.0)
    return cx.Domain(
        model=model,
        world_step=lambda w, s, a: (w, step(None, s, a)),
        make_trial=lambda seed: cx.Trial(jax.random.key(seed), 0.0),
        presets={"plain": {"cmax": functools.partial(cx.cmax, model, expansions=1, capacity=64)}},
    )
"""


@pytest.fixture
def start(tmp_path):
    """Runs Python, and returns its output and what it did to the program of a run or a robot."""

    def run(*words, path=()):
        variables = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
            "JAX_LOG_COMPILES": "1",
            "PYTHONDONTWRITEBYTECODE": "1",
            "PYTHONPATH": os.pathsep.join([*map(str, path), os.environ.get("PYTHONPATH", "")]),
            "PYTHONUSERBASE": str(tmp_path / "user"),
            "XLA_FLAGS": " ".join(f"--{k}={str(v).lower()}" for k, v in hasty_options().items()),
        }
        result = subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        for work, line in (("compiled", "XLA compilation of"), ("traced", "module conversion")):
            if any(f"{line} jit({name})" in result.stderr for name in ("local", "tick")):
                return result.stdout, work
        return result.stdout, "loaded"

    return run


def ending(result):
    return json.loads(result[0])["trials"][0]["status"], result[1]


@pytest.mark.slow
def test_a_bundled_domain_is_not_traced_again_until_a_file_changes(start, tmp_path):
    copy = shutil.copytree(Path(cmax_domains.__file__).parent, tmp_path / "lib" / "cmax_domains")

    def run(*launcher):
        return ending(start(*launcher, "run", "icy-grid", *GRID, path=[copy.parent]))

    assert run(*CMAX) == ("goal", "compiled")
    assert run(Path(sys.executable).with_name("cmax")) == ("goal", "loaded")
    with (copy / "pushing" / "scene.xml").open("a") as data:
        data.write("\n")
    assert run(*CMAX) == ("goal", "traced")
    for program in tmp_path.glob("cache/programs/*"):
        program.write_bytes(program.read_bytes()[:-1000])
    assert run(*CMAX) == ("goal", "compiled")


@pytest.mark.slow
def test_a_patch_of_a_bundled_domain_takes_effect_however_it_is_loaded(start, tmp_path):
    def run(launcher, name, *path):
        return ending(start(*launcher, "run", name, *GRID, path=path))[0]

    packages = Path(start("-c", "import site; print(site.getusersitepackages())")[0].strip())
    (record := packages / "plugin-1.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Name: plugin\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[cmax_jax.domains]\nplugin = plugin:domain\n")
    (packages / "plugin.py").write_text("from cmax_domains.icy_grid import domain\n")
    assert run(CMAX, "icy-grid", packages) == run(CMAX, "plugin", packages) == "goal"

    (packages / "plugin.py").write_text(PATCH)
    assert run(CMAX, "plugin", packages) == "step_limit"
    script = f"{PATCH}import runpy\nrunpy.run_module('cmax_jax', {{}}, '__main__', True)"
    assert run(("-c", script), "icy-grid", packages) == "step_limit"
    (packages / "sitecustomize.py").write_text(PATCH)
    assert run(CMAX, "icy-grid", packages) == "step_limit"


@pytest.mark.slow
def test_a_robot_that_restarts_is_traced_only_with_an_adapter_of_the_users(start, tmp_path):
    robot = Path(__file__).parents[1] / "robot" / "child.py"
    (tmp_path / "still.py").write_text(
        "class Robot:\n    observe, move, stop = lambda _: [0, 0], print, lambda _: None\n"
    )
    (tmp_path / "speaker.py").write_text(
        f"import runpy, still\nrunpy.run_path({str(robot)!r})['serve'](still.Robot)\n"
    )
    drive = *CMAX, *"drive icy-grid --size 6 --agent q-learning --goal [1,1] --dry-run".split()
    command = "--command", shlex.join([sys.executable, "speaker.py"])
    robots = command, command, ("--adapter", "still:Robot")
    assert [start(*drive, *flags)[1] for flags in robots] == ["compiled", "loaded", "traced"]


@pytest.mark.slow
def test_a_users_domain_is_traced_by_each_process_and_compiled_by_the_first(start, tmp_path):
    (tmp_path / "line.py").write_text(LINE)
    words = *CMAX, *"run line:domain --seeds 1 --json".split()
    assert [ending(start(*words)) for _ in range(2)] == [("goal", "compiled"), ("goal", "traced")]


def test_a_domain_made_from_another_does_not_inherit_its_identity():
    assert door.domain().identity == door.domain().identity is not None
    assert dataclasses.replace(door.domain(), max_steps=3).identity is None


@pytest.mark.slow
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
