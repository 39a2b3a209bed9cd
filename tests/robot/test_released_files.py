"""What release e159ed5 stored, for every domain, preset and agent. `fixtures/write.py` made it."""

import functools
import json
import lzma
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors

import cmax_jax as cx
from tests.fixtures import write

OLD = Path(__file__).parents[1] / "fixtures" / "release-e159ed5"
FACTS = {path.stem: json.loads(path.read_text()) for path in sorted(OLD.glob("*.json"))}
QUICK = "icy-grid", "map"


def cases(wanted=lambda key, facts: True):
    return [
        pytest.param(label, *key.split("."), marks=[pytest.mark.slow] * (label not in QUICK))
        for label, agents in FACTS.items()
        for key, facts in agents.items()
        if wanted(key, facts)
    ]


@functools.cache
def domain_of(label):
    return write.DOMAINS[label]()


def unpacked(stem, kind, path):
    path.write_bytes(lzma.decompress((OLD / f"{stem}.{kind}.xz").read_bytes()))
    return path


def agent_and_shapes(label, preset, name):
    domain = domain_of(label)
    agent = domain.recipe(name, preset)()
    return agent, jax.eval_shape(lambda: agent.init(*domain.make_trial(jnp.int32(0))[:4]))


@pytest.mark.parametrize(("label", "preset", "name"), cases())
def test_a_memory_opens_with_what_it_learnt_and_is_saved_in_format_3(label, preset, name, tmp_path):
    agent, like = agent_and_shapes(label, preset, name)
    path = unpacked(f"{label}.{preset}.{name}", "memory", tmp_path / "m")
    memory, facts = cx.load_memory(path, agent, like), FACTS[label][f"{preset}.{name}"]
    chex.assert_trees_all_equal_shapes_and_dtypes(memory, like)
    assert memory.steps == facts["steps"]
    states = [np.asarray(state, like.start.dtype) for state, _ in facts["refused"]]
    # Without the list of wrong moves, so that it is the rules that remember.
    unlisted = memory._replace(history=memory.history._replace(wrong=memory.history.wrong & False))
    known = unlisted if name in ("cmax", "cmax++", "adaptive", "rtaa") else memory
    assert [agent.is_wrong(known, state).tolist() for state in states] == facts["wrong"]
    if preset == "paper" and (name, label) != ("q-learning", "pushing"):
        values = [agent.value(memory, state) for state in states]
        assert values == pytest.approx(facts["values"], rel=1e-5)
    cx.save_memory(path, agent, memory)
    with safetensors.safe_open(path, "numpy") as file:
        assert file.metadata()["format"] == "3"
    chex.assert_trees_all_equal(cx.load_memory(path, agent, like), memory)


@pytest.mark.parametrize(("label", "preset", "name"), cases(lambda key, _: key == "tuned.cmax"))
def test_the_journal_of_a_killed_run_is_replayed(label, preset, name, tmp_path):
    agent, like = agent_and_shapes(label, preset, name)
    path = unpacked(f"{label}.tuned.cmax", "killed", tmp_path / "m")
    unpacked(f"{label}.tuned.cmax", "journal", tmp_path / "m.journal")
    memory, facts = cx.load_memory(path, agent, like), FACTS[label]["tuned.cmax"]
    assert memory.steps == facts["steps"] - 1
    for state, action in facts["refused"]:
        assert agent.is_wrong(memory, np.asarray(state, like.start.dtype))[action]


@pytest.mark.slow
@pytest.mark.parametrize(("label", "preset", "name"), cases(lambda _, facts: "trials" in facts))
def test_the_paper_preset_takes_the_same_actions(label, preset, name):
    assert write.paper_trials(domain_of(label), name) == FACTS[label][f"paper.{name}"]["trials"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "label",
    [
        *QUICK,
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("door", "pick-place", "arm", "pushing")
        ),
    ],
)
def test_a_run_continues_with_its_own_preset(label, tmp_path, cmax_command):
    shutil.copytree(OLD / f"{label}.run", out := tmp_path / "run")
    if label in write.TABULAR:  # the others' floats differ from one compiler to the next
        max(out.glob("chunks/*")).unlink()
    code, _, err = cmax_command(*write.run_flags(label), "--out", out)
    assert code == 0, err
    assert (out / "trials.csv").read_text() == (OLD / f"{label}.run" / "trials.csv").read_text()
