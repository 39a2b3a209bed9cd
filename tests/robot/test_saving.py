import dataclasses
import functools
import json
import lzma
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import pytest
import safetensors.numpy

import cmax_jax as cx
from cmax_jax._arrays.names import SAVED_AS, named
from cmax_jax._robot.checkpoint import Checkpoint
from cmax_jax._robot.settings import settings_of
from cmax_jax._robot.tick import Pending
from tests.robot import corridor
from tests.robot.corridor import MODEL

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPHERES = cx.Hyperspheres(radius=0.4, threshold=0.4, capacity=2)
NETWORK, REPLAY = cx.Network(hidden=(2,)), cx.Replay(updates=1, batch_size=2, capacity=2)
MLP = cx.MLPValues(network=NETWORK)
BARRIERS = cx.Barriers(bodies=lambda state: state[None], radius=(1.0,), threshold=0.4, capacity=2)
SMALL = {"expansions": 2, "capacity": 4}

# Between them these agents use every part that stores something.
AGENTS = {
    "cmax": cx.cmax(MODEL, **SMALL, cache=8, keep_plan=True),
    "barriers": cx.cmax(MODEL, **SMALL, barriers=BARRIERS),
    "mlp": cx.cmax(MODEL, **SMALL, incorrect=SPHERES, values=MLP, replay=REPLAY),
    "adaptive": cx.adaptive(MODEL, **SMALL, values=cx.CellValues(cell=jnp.round, capacity=4)),
    "rtaa": cx.rtaa(
        MODEL, **SMALL, values=cx.KernelValues(length_scale=1, support=2), replay=REPLAY
    ),
    "knn": cx.rtaa(MODEL, **SMALL, correction=cx.NeighborCorrection(radius=1, capacity=2)),
    "nn": cx.rtaa(MODEL, **SMALL, correction=cx.NetworkCorrection(network=NETWORK, capacity=2)),
    "q": cx.q_learning(MODEL, capacity=4),
    "deep-q": cx.q_learning(MODEL, values=MLP, replay=REPLAY),
}
PROPOSALS = cx.Proposals(count=1, targets=lambda p, goal, s, _: goal[None], cost=lambda *_: 9.0)
LATER = {
    "retry": cx.cmax(MODEL, **SMALL, retry=True),
    "chain": cx.planner(
        dataclasses.replace(MODEL, proposals=PROPOSALS),
        cx.Occupancy(num_cells=2, needs=lambda state, action: action[None]),
        cx.Retry(incorrect=cx.Spheres(radius=0.4, capacity=2)),
        cx.Redirect(dead_ends=False),
        cx.RepeatCharge(cell=jnp.round, capacity=2),
        judge=cx.Noise(ceiling=0.5, floor=cx.Threshold(0.1)),
        values=cx.Guide(prepare=lambda now: now.goal, heuristic=lambda to, _, s: abs(to - s).sum()),
        fall_back_after=9,
        **SMALL,
    ),
}
TASK = jax.random.key(0), jnp.zeros(2), jnp.array([4.0, 0.0])


def after_a_wrong_move(agent):
    action, memory, _ = agent.act(agent.init(*TASK), TASK[1])
    return agent.observe(memory, TASK[1], action, TASK[1])[0]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", AGENTS)
def test_files_of_every_format_still_open(name, version, tmp_path):
    path = FIXTURES / f"memory-format-{version}" / f"{name}.safetensors"
    if version > 1:
        packed, path = path.with_suffix(".safetensors.xz"), tmp_path / "m"
        path.write_bytes(lzma.decompress(packed.read_bytes()))
    agent, like = AGENTS[name], jax.eval_shape(AGENTS[name].init, *TASK)
    memory = cx.load_memory(path, agent, like)
    assert (memory.steps, memory.goal.tolist()) == (1, [4, 0])
    chex.assert_trees_all_equal_shapes_and_dtypes(memory, like)
    assert memory.history.complete == (version > 1)
    if name in ("cmax", "adaptive", "q"):
        today = after_a_wrong_move(agent)
        for state in (TASK[1], TASK[1] + 1):
            assert agent.value(memory, state) == agent.value(today, state)
            assert agent.act(memory, state)[0] == agent.act(today, state)[0]
    if name in ("cmax", "adaptive"):
        assert agent.is_wrong(agent.retarget(memory, TASK[2], None), TASK[1])[0]


@pytest.mark.slow
@pytest.mark.parametrize("room", [4, 1])
def test_a_smaller_successor_takes_over_a_table_whole(room, tmp_path):
    def build(capacity, **rest):
        return cx.cmax(
            MODEL, 2, values=cx.CellValues(cell=jnp.round, capacity=capacity, **rest), capacity=4
        )

    old = functools.partial(build, 64, revisit=0.5)
    presets = {"plain": {"cmax": functools.partial(build, room)}}
    domain = dataclasses.replace(
        corridor.domain(), presets=presets, superseded={"plain": [{"cmax": old}]}
    )
    earlier, agent = old(), domain.recipe()()
    memory = earlier.act(after_a_wrong_move(earlier), TASK[1] + 1)[1]
    cx.save_memory(tmp_path / "m", earlier, memory)
    for _ in range(2):
        loaded = cx.load_memory(tmp_path / "m", agent, agent.init(*TASK))
        cx.save_memory(tmp_path / "m", agent, loaded)
    assert len(loaded.learnt.values.lookup.keys) == (4 if room == 4 else 64)
    assert [agent.value(loaded, TASK[1] + by) for by in (0, 1, 2)] == [4.5, 4.5, 4]


def test_a_memory_comes_back_whole(tmp_path):
    agent = AGENTS["q"]
    memory = after_a_wrong_move(agent)._replace(params={"key": jax.random.key(3)})
    cx.save_memory(tmp_path / "m", agent, memory)
    loaded = cx.load_memory(tmp_path / "m", agent, agent.init(*TASK, {"key": TASK[0]}))
    chex.assert_trees_all_equal(loaded._replace(params=None), memory._replace(params=None))
    assert loaded.params["key"] == jax.random.key(3)
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


@pytest.mark.parametrize(
    ("agent", "task", "message"),
    [
        (cx.q_learning(MODEL, 0.5, capacity=4), TASK, "epsilon is 0.1 there and 0.5 here"),
        (cx.cmax(MODEL, capacity=4), TASK, "policy is QLearner there and Planner here"),
        (AGENTS["q"], (*TASK[:2], 1.0), r"memory/goal is float32\[2\] there and float32\[\] here"),
    ],
)
def test_another_agent_or_shape_is_refused_with_the_difference(agent, task, message):
    with pytest.raises(ValueError, match=message):
        cx.load_memory(
            FIXTURES / "memory-format-1" / "q.safetensors", agent, jax.eval_shape(agent.init, *task)
        )


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole = (FIXTURES / "memory-format-1" / "q.safetensors").read_bytes()
    files = {
        "damaged": whole[:-9],
        "not a saved memory": safetensors.numpy.save({}),
        "has format 9": whole.replace(b'"format":"1"', b'"format":"9"'),
    }
    for message, content in files.items():
        (tmp_path / "m").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            cx.load_memory(tmp_path / "m", AGENTS["q"], AGENTS["q"].init(*TASK))


def test_a_guide_that_was_saved_with_another_shape_is_prepared_again(tmp_path):
    def guided(size):
        def heuristic(prepared, goal, state):
            return prepared.sum() + MODEL.heuristic(goal, state)

        guide = cx.Guide(prepare=lambda now: jnp.ones(size), heuristic=heuristic)
        return cx.cmax(MODEL, **SMALL, guide=guide)

    old, new, start = guided(2), guided(3), TASK[1]
    memory = old.observe(old.init(*TASK), start, 0, start)[0]
    cx.save_memory(tmp_path / "m", old, old.act(memory, start)[1])
    memory = cx.load_memory(tmp_path / "m", new, new.init(*TASK))
    assert new.is_wrong(memory, start).tolist() == [True, False, False, False]
    assert new.act(memory, start)[1].learnt.values.prepared.tolist() == [1, 1, 1]


class Before(NamedTuple):
    size: jax.Array


@cx.saved_as("margins", "size", added=("margins",))
class After(NamedTuple):
    margins: jax.Array
    renamed: jax.Array


def test_a_field_that_was_added_later_loads_as_zeros_from_a_file_and_its_journal(tmp_path):
    before, after = Before(jnp.float32(3)), After(jnp.ones(2, jnp.int8), jnp.float32(0))
    old, new = (
        cx.cmax(dataclasses.replace(MODEL, no_contact=record), 1, capacity=4)
        for record in (before, after)
    )
    memory, start = old.init(*TASK, {"body": before}), TASK[1]
    pending = Pending(start, jnp.int32(0), start + jnp.array([1.0, 0.0]))
    killed = Checkpoint(tmp_path / "m", old, memory, pending)
    killed.note(pending, start, (False, True, False, Before(7.0)), surprised=True)
    like = jax.eval_shape(new.init, *TASK, {"body": after})
    loaded = cx.load_memory(tmp_path / "m", new, like)
    killed.close(memory, pending)
    chex.assert_trees_all_equal_shapes_and_dtypes(loaded, like)
    assert [leaf.tolist() for leaf in loaded.params["body"]] == [[0, 0], 3]
    assert [leaf[0].tolist() for leaf in loaded.history.moves.contact] == [[0, 0], 7]


def test_saved_as_refuses_names_that_do_not_fit():
    with pytest.raises(ValueError, match="added must be a tuple of names among"):
        cx.saved_as("size", added=("sise",))
    with pytest.raises(ValueError, match="but Before has the fields"):
        cx.saved_as("size", "margins")(Before)


def test_the_names_of_format_3_do_not_change():
    """Renaming an array or a setting needs a new format. A new one is added to this file."""
    found = {}
    for name, agent in (AGENTS | LATER).items():
        arrays = named({"memory": jax.eval_shape(agent.init, *TASK)})
        found[name] = {"arrays": sorted(arrays), "settings": settings_of(agent)}
    assert found == json.loads((FIXTURES / "memory-format-3" / "names.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", LATER)
def test_files_of_format_3_open(name, tmp_path):
    packed = FIXTURES / "memory-format-3" / f"{name}.safetensors.xz"
    (path := tmp_path / "m").write_bytes(lzma.decompress(packed.read_bytes()))
    agent = LATER[name]
    loaded = cx.load_memory(path, agent, jax.eval_shape(agent.init, *TASK))
    chex.assert_trees_all_close(loaded, after_a_wrong_move(agent))


def test_every_record_in_a_memory_states_the_names_of_its_arrays():
    def records(node):
        if type(node).__module__.startswith("cmax_jax."):
            yield type(node)
        for child in jax.tree.leaves(node, lambda below: below is not node):
            yield from records(child) if child is not node else ()

    memories = [jax.eval_shape(agent.init, *TASK) for agent in (AGENTS | LATER).values()]
    kinds = {*records(memories)}
    assert len(kinds) > 20
    assert {kind: len(kind._fields) for kind in kinds} == {k: len(SAVED_AS[k]) for k in kinds}
