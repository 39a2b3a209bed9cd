"""However a user's code or data is edited, what was stored for the old version is never run."""

import dataclasses
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx

HELPER = "SETTINGS = {'gain': 1}\n"
MODULE = """
import dataclasses, os
import jax, jax.extend, jax.numpy as jnp, numpy as np
from jax.interpreters import mlir
from edited_helper import SETTINGS

class Motor:
    gain = 1

@dataclasses.dataclass
class Gear:
    ratio: int

def scaled(factor):
    return lambda x: factor * x

def shifted(x, by=1):
    return x + by

primitive = jax.extend.core.Primitive("own")
primitive.def_abstract_eval(lambda x: x)
mlir.register_lowering(primitive, mlir.lower_fun(lambda x: x + 7, multiple_results=False))
jax.interpreters.batching.defvectorized(primitive)

GEAR, closure, LARGE = Gear(1), scaled(1), np.arange(300_000, dtype=np.int32)
LARGE[150_003] = 1

def function(x):
    x = closure(shifted(x)) * SETTINGS["gain"] * Motor.gain * GEAR.ratio
    x += int(open("offset").read()) + int(os.environ["EDITED_OFFSET"])
    return jax.jit(primitive.bind)(x) + jnp.asarray(LARGE)[150_000 + jnp.minimum(x, 3)]
"""
EDITS = {
    "an imported dict": ("'gain': 1", "'gain': 2"),
    "a class attribute": ("gain = 1", "gain = 2"),
    "an object's field": ("Gear(1)", "Gear(2)"),
    "a closure": ("scaled(1)", "scaled(2)"),
    "a default argument": ("by=1", "by=2"),
    "a primitive's lowering": ("x + 7", "x + 8"),
    "one number of a large array": ("3] = 1", "3] = 2"),
    "a data file": ("file 0", "file 1"),
    "an environment variable": ("variable 0", "variable 1"),
}
DOMAIN = """
import functools
import cmax_jax as cx, jax, jax.numpy as jnp
from edited_helper import SETTINGS

def cost(params, state, action):
    return 1.0

class Values:
    def init(self, key, start, goal): return jnp.zeros(())
    def read(self, store, goal, state): return 100.0 * (state != goal)
    def update(self, store, goals, states, targets, mask): return store, False

def domain():
    step = lambda params, state, action: state + SETTINGS["gain"]
    model = cx.Model(1, step, lambda g, s: s >= g, lambda g, s: 0.0, cost)
    recipe = functools.partial(cx.cmax, model, expansions=1, capacity=16, values=Values())
    return cx.Domain(
        model=model,
        world_step=lambda world, state, action: (world, step(None, state, action)),
        make_trial=lambda seed: cx.Trial(jax.random.key(seed), 0, int(open("offset").read()) + 4),
        presets={"plain": {"cmax": recipe}},
    ).identified()

class Robot:
    place = 0
    def observe(self): return self.place
    def move(self, action): self.place += 1
    def stop(self): pass
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes the user's files with one replacement, and has them imported afresh."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))

    def write(source, old="", new=""):
        for name, text in {"edited": source, "edited_helper": HELPER}.items():
            Path(f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        Path("offset").write_text("file 0".replace(old, new)[-1])
        monkeypatch.setenv("EDITED_OFFSET", "variable 0".replace(old, new)[-1])
        return __import__("edited")

    return write


@pytest.fixture
def compiled(monkeypatch):
    """Grows by one with each program that is compiled ahead of its call."""
    programs, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *a: programs.append(compile(*a)) or programs[-1]
    )
    return programs


def kept(function):
    return cx.keep_compiled(function, "same")(3)


def tabulated(function):
    return cx.tabulate(
        lambda state, action: function(state),
        num_classes=4,
        classify=lambda state, action: state,
        example=lambda number: (number, 0),
        transfer=lambda state, action, before, after: after,
        key="same",
    )(jnp.int32(3), 0)


@pytest.mark.parametrize("route", [kept, tabulated])
def test_every_kind_of_edit_takes_effect_and_a_comment_compiles_nothing(route, write, compiled):
    original = route(write(MODULE).function)
    assert original == 4 + 7 + 1
    for name, edit in EDITS.items():
        function = write(MODULE, *edit).function
        assert route(function) == jax.jit(function)(3) != original, name
    compiled.clear()
    assert route(write(MODULE, "class Motor:", "# A comment.\nclass Motor:").function) == original
    assert not compiled


@pytest.mark.parametrize("route", [kept, tabulated])
def test_an_edit_inside_a_callback_takes_effect(route, write):
    def adding(number):
        return lambda x: jax.pure_callback(
            lambda x: np.int32(x + number), jnp.int32(0), x, vmap_method="sequential"
        )

    assert [route(adding(1)), route(adding(2))] == [4, 5]


def test_programs_with_the_same_operations_are_told_apart_by_how_they_are_called(write):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Length:
        value: jax.Array
        unit: str = dataclasses.field(metadata={"static": True})

    def call(function):
        return cx.keep_compiled(function, "same")(3, 5)

    assert [call(lambda x, y: -x), call(lambda x, y: -y)] == [-3, -5]
    units = [call(lambda x, y, unit=unit: Length(x, unit)).unit for unit in ("m", "mm")]
    assert units == ["m", "mm"]
    for key in map(jax.random.key, (1, 2)):
        draw = lambda x, y, key=key: jax.random.bits(jax.random.fold_in(key, x))  # noqa: E731
        assert call(draw) == draw(3, 5)


def test_the_result_of_a_loaded_program_can_be_traced_like_any_array(write, compiled):
    for _ in range(2):
        start = kept(lambda x: x + jnp.arange(3))
        end = jax.lax.while_loop(lambda x: x[0] > 0, lambda x: jnp.zeros(3, int), start)
        assert (start.tolist(), end.tolist(), len(compiled)) == ([3, 4, 5], [0, 0, 0], 1)


@pytest.mark.slow
def test_a_run_follows_an_edit_and_its_folder_refuses_to_mix_two_programs(
    write, compiled, cmax_command
):
    def run(*flags):
        code, out, err = cmax_command("run", "edited:domain", "--json", "--seeds", *flags)
        return [trial["cost"] for trial in json.loads(out)["trials"]] if code == 0 else err

    write(DOMAIN)
    assert run(1, "--out", "run") == [4]
    write(DOMAIN, "return 1.0", "return 2.0")
    for seeds in (1, 2):
        assert "edited:domain has changed since they ran" in run(seeds, "--out", "run")
    assert run(1) == [8]

    write(DOMAIN, "def cost(", "# A comment.\ndef cost(")
    compiled.clear()
    assert (run(1, "--out", "another"), compiled) == ([4], [])
    assert run(1, "--out", "run", "--devices", 1, "--lanes", 3) == [4]


@pytest.mark.slow
def test_a_folder_continues_if_it_cannot_be_known_whether_the_domain_changed(write, cmax_command):
    def run(seeds):
        code, _, err = cmax_command("run", "edited:domain", "--seeds", seeds, "--out", "run")
        return code, "cannot be detected" in err

    write(DOMAIN)
    assert run(1) == (0, False)
    path = Path("run/run.json")
    record = json.loads(path.read_text())
    # As an earlier release wrote it, and as one with another JAX would.
    for seeds, program in ((2, None), (3, {"trace": "other", "tracer": "other"})):
        path.write_text(json.dumps({k: v for k, v in (record | {"program": program}).items() if v}))
        assert run(seeds) == (0, bool(program))
        assert json.loads(path.read_text())["program"] == record["program"]


@pytest.mark.slow
def test_a_robot_is_driven_by_the_edited_program(write, compiled, cmax_command):
    def drive(*edit):
        write(DOMAIN, *edit)
        code, out, _ = cmax_command("drive", "edited:domain", "--adapter", "edited:Robot", *goal)
        assert code == 0
        return out.splitlines()[0].partition("value ")[2], "surprise" in out

    goal = "--goal", 4
    assert drive() == ("101.0", False)
    compiled.clear()
    assert (drive(), compiled) == (("101.0", False), [])
    assert drive("return 1.0", "return 2.0") == ("102.0", False)
    assert drive("100.0 *", "200.0 *") == ("201.0", False)
    assert drive("'gain': 1", "'gain': 2") == ("101.0", True)


@pytest.mark.slow
def test_a_program_key_that_stays_the_same_does_not_hide_an_edit(write):
    def first_value(*edit):
        module, steps = write(DOMAIN, *edit), []
        agent = module.domain().recipe()()
        memory = agent.init(jax.random.key(0), 0, 4)
        cx.execute(agent, module.Robot(), memory, callback=steps.append, program_key="same")
        return steps[0].value

    assert [first_value(), first_value("100.0 *", "200.0 *")] == [101, 201]
