"""What each release stored, for every domain, preset and agent. `fixtures/write.py` made it."""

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
from cmax_jax._viewer import storage
from tests.fixtures import write

FIXTURES = Path(__file__).parents[1] / "fixtures"
FACTS = {
    (path.parent.name, path.stem): json.loads(path.read_text())
    for path in sorted(FIXTURES.glob("release-*/*.json"))
}
CASE = "old", "label", "preset", "name"
QUICK, WITH_VIEWS = ("icy-grid", "map"), "release-db28596"


def cases(wanted=lambda key, facts: True):
    return [
        pytest.param(old, label, *key.split("."), marks=[pytest.mark.slow] * (label not in QUICK))
        for (old, label), agents in FACTS.items()
        for key, facts in agents.items()
        if label != "motion" and wanted(key, facts)
    ]


@functools.cache
def domain_of(label):
    return write.DOMAINS[label]()


@functools.cache
def paper_trials(label, name):
    return write.paper_trials(domain_of(label), name)


def unpacked(old, stem, kind, path):
    path.write_bytes(lzma.decompress((FIXTURES / old / f"{stem}.{kind}.xz").read_bytes()))
    return path


@functools.cache
def agent_and_shapes(label, preset, name):
    domain = domain_of(label)
    agent = domain.recipe(name, preset)()
    return agent, jax.eval_shape(lambda: agent.init(*domain.make_trial(jnp.int32(0))[:4]))


@pytest.mark.parametrize(CASE, cases())
def test_a_memory_opens_with_what_it_learnt_and_is_saved_again(old, label, preset, name, tmp_path):
    agent, like = agent_and_shapes(label, preset, name)
    path = unpacked(old, f"{label}.{preset}.{name}", "memory", tmp_path / "m")
    memory, facts = cx.load_memory(path, agent, like), FACTS[old, label][f"{preset}.{name}"]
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
        assert int(file.metadata()["format"]) >= 3
    chex.assert_trees_all_equal(cx.load_memory(path, agent, like), memory)


@pytest.mark.parametrize(CASE, cases(lambda key, _: key == "tuned.cmax"))
def test_the_journal_of_a_killed_run_is_replayed(old, label, preset, name, tmp_path):
    agent, like = agent_and_shapes(label, preset, name)
    path = unpacked(old, f"{label}.tuned.cmax", "killed", tmp_path / "m")
    unpacked(old, f"{label}.tuned.cmax", "journal", tmp_path / "m.journal")
    memory, facts = cx.load_memory(path, agent, like), FACTS[old, label]["tuned.cmax"]
    assert memory.steps == facts["steps"] - 1
    for (state, action), wrong in zip(facts["refused"], facts["wrong"], strict=True):
        if wrong[action]:  # `door` trusts a move again after a while
            assert agent.is_wrong(memory, np.asarray(state, like.start.dtype))[action]
    assert memory.history.size > 0


@pytest.mark.slow
@pytest.mark.parametrize(CASE, cases(lambda _, facts: "trials" in facts))
def test_the_paper_preset_takes_the_same_actions(old, label, preset, name):
    assert paper_trials(label, name) == FACTS[old, label][f"paper.{name}"]["trials"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "label"), [(old, x) for old, x in FACTS if (FIXTURES / old / f"{x}.run").exists()]
)
def test_a_run_continues_with_its_own_preset(old, label, tmp_path, cmax_command):
    stored = FIXTURES / old / f"{label}.run"
    shutil.copytree(stored, out := tmp_path / "run")
    if label in write.TABULAR:  # the others' floats differ from one compiler to the next
        max(out.glob("chunks/*")).unlink()
    code, said, err = cmax_command(*write.run_flags(label), "--out", out)
    assert code == 0, err
    found = (out / "trials.csv").read_text().splitlines()
    if label == "motion":  # it was interrupted after its first seed
        assert found[:2] == stored.with_suffix(".trials.csv").read_text().splitlines()[:2]
        assert ("1 trials finished earlier" in said, "2 of 2" in said) == (True, True)
    else:
        assert found == (stored / "trials.csv").read_text().splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("label", ["motion", "reach", "scene"])
def test_a_stored_view_is_written_as_a_page(label, tmp_path, cmax_command):
    shutil.copytree(FIXTURES / WITH_VIEWS / f"{label}.run", out := tmp_path / "run")
    code, _, err = cmax_command("view", out, "--html", page := tmp_path / "page.html")
    assert code == 0, err
    film = storage.load(out).film
    assert (film.moves > 5, len(film.shapes) > 2, page.stat().st_size > 10**5) == (True,) * 3


def check_learnt(memory, facts):
    found = write.learnt_by_touch(memory)
    assert (found["steps"], found["bumps"]) == (facts["steps"], facts["bumps"])
    np.testing.assert_allclose(found["balls"], facts["balls"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cmax", "replan"])
def test_a_memory_of_motion_opens_with_its_bumps(name, tmp_path):
    agent, like = agent_and_shapes("motion", "tuned", name)
    path = unpacked(WITH_VIEWS, f"motion.tuned.{name}", "memory", tmp_path / "m")
    memory = cx.load_memory(path, agent, like)
    chex.assert_trees_all_equal_shapes_and_dtypes(memory, like)
    check_learnt(memory, FACTS[WITH_VIEWS, "motion"][f"tuned.{name}"])
    assert memory.history.moves.contact.has_point[memory.history.wrong].all()


@pytest.mark.slow
def test_a_killed_drive_of_motion_goes_on_to_its_goal_with_its_bumps(tmp_path):
    domain, (agent, like) = domain_of("motion"), agent_and_shapes("motion", "tuned", "cmax")
    path = unpacked(WITH_VIEWS, "motion.tuned.cmax", "killed", tmp_path / "m")
    unpacked(WITH_VIEWS, "motion.tuned.cmax", "journal", tmp_path / "m.journal")
    facts = FACTS[WITH_VIEWS, "motion"]["tuned.cmax"]["killed"]
    check_learnt(cx.load_memory(path, agent, like), facts)
    robot, blank = write.clutter_arm(), agent.init(*domain.make_trial(jnp.int32(0))[:4])
    robot.start_run({})
    robot._pose = np.array([*facts["pose"].values()])
    options = {"max_steps": 150, "readings": domain.readings, "checkpoint": path}
    report = cx.execute(agent, robot, blank, **options)
    assert report.status == cx.Status.GOAL
    assert report.memory.steps >= facts["steps"] + report.steps
    balls = np.array(write.learnt_by_touch(report.memory)["balls"])[: len(facts["balls"])]
    np.testing.assert_allclose(balls[:, :3], np.array(facts["balls"])[:, :3], atol=1e-4)
