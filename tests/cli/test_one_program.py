"""Seeds, their number, the step limit and a recording are no reason for another program."""

import dataclasses
import functools
import json
import operator

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_jax._experiments import recording
from cmax_jax._experiments.sharded import ShardedRunner
from cmax_jax._rollout import sizing
from cmax_jax._rollout.arguments import checked_loop
from cmax_jax._rollout.pool import Pool

MODEL = cx.Model(2, lambda p, s, a: s + 2 * a - 1, lambda g, s: s == g, lambda g, s: abs(g - s))


def stumble(moves, state, action):
    """Every seventh move is lost."""
    return moves + 1, jnp.where(moves % 7 == 6, state, MODEL.step(None, state, action))


CORRIDOR = cx.Domain(
    model=MODEL,
    world_step=stumble,
    make_trial=lambda seed: cx.Trial(jax.random.key(seed), 3, 3 + 100 * seed, world=0),
)
DEEP = functools.partial(cx.cmax, MODEL, expansions=512, penalty=1.0, capacity=2048)
SHALLOW = functools.partial(DEEP, expansions=2)


def finished(runner, seeds):
    runner.compile()
    return list(runner.run(np.array(seeds), {}))[-1]


@pytest.mark.slow
def test_ordinary_variations_trace_one_program():
    def digest(recipe, **changes):
        return ShardedRunner(
            CORRIDOR, recipe, **{"max_steps": 9, "num_seeds": 4} | changes
        ).digest()

    usual = digest(DEEP)
    assert digest(DEEP, num_seeds=1, max_steps=10**6, record=True) == usual
    assert digest(DEEP, num_seeds=10**5) == usual
    assert digest(DEEP, repeats=2) != usual
    assert digest(SHALLOW, num_seeds=9, max_steps=5) == digest(SHALLOW, num_seeds=32)


def corridor_to(*goals):
    def make_trial(goals, seed):
        return cx.Trial(jax.random.key(seed), 3, goals[seed], world=0)

    instances = cx.Instances(make_trial, np.array(goals))
    return dataclasses.replace(CORRIDOR, make_trial=instances)


@pytest.mark.slow
def test_other_instances_reuse_the_program_and_give_their_own_results():
    compiled, steps, digests = [], [], set()
    for goals in ((5, 7, 1), (9, 4, 3)):
        runner = ShardedRunner(corridor_to(*goals), SHALLOW, max_steps=9, num_seeds=3)
        runner.compile(announce=functools.partial(compiled.append, goals))
        steps.append(list(runner.run(np.arange(3), {}))[-1].outcomes.steps.tolist())
        digests.add(runner.digest())
    assert steps == [[2, 4, 2], [6, 1, 0]]
    assert compiled == [(5, 7, 1)]
    assert len(digests) == 2  # so a run folder notices the change
    assert corridor_to(5, 7).make_trial(jnp.int32(1)).goal == 7
    with pytest.raises(TypeError, match="only arrays of numbers"):
        cx.Instances(print, ["north"])


def test_another_goal_on_a_map_compiles_nothing(cmax_command, tmp_path):
    (tmp_path / "a.map").write_text("height 3\nwidth 7\nmap\n" + ".......\n" * 3)
    words = "run", "map", "--map", tmp_path / "a.map", "--preset", "paper", "--start", 0, 0
    first, second = (cmax_command(*words, "--goal", x, 0, "--json") for x in (6, 2))
    assert "Compiling the cmax agent (paper preset) and the world of map." in first[2]
    assert "Compiling" not in second[2]
    assert [json.loads(each[1])["trials"][0]["steps"] for each in (first, second)] == [6, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "seed", "max_steps", "repeats"),
    [("cpu", 0, 9, 1), ("cpu", 3, 999, 2), ("gpu", 4, 401, 1)],
)
def test_a_trial_read_in_pieces_is_what_rollout_records(
    backend, seed, max_steps, repeats, monkeypatch
):
    trial = CORRIDOR.make_trial(jnp.int32(seed))
    whole = cx.rollout(SHALLOW(), stumble, trial, max_steps, record=True).trajectory
    moves = int((whole.actions >= 0).sum())
    assert moves > 2 * recording.ROOM or seed == 0
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    runner = ShardedRunner(
        CORRIDOR, SHALLOW, max_steps=max_steps, num_seeds=5, repeats=repeats, record=True
    )
    first = finished(runner, range(seed, seed + 5)).first
    found = first.whole()
    np.testing.assert_array_equal(found.states, whole.states[: moves + 1])
    columns = operator.attrgetter("actions", "wrong", "predicted", "plans")
    chex.assert_trees_all_equal(columns(found), tuple(x[:moves] for x in columns(whole)))
    assert (first.trial().start, first.trial().goal) == (trial.start, trial.goal)


@pytest.mark.slow
def test_devices_without_a_seed_are_given_up_if_memory_is_short():
    lane = sizing.lane_bytes(Pool(checked_loop(SHALLOW(), stumble, 9, 1), CORRIDOR.make_trial, 1))
    sizes = {"max_steps": 999, "memory": lane + 99}
    runner = ShardedRunner(CORRIDOR, SHALLOW, num_seeds=1, **sizes)
    assert (finished(runner, [1]).outcomes.status[0], runner.devices) == (cx.Status.GOAL, 1)
    with pytest.raises(ValueError, match="over the memory budget"):
        ShardedRunner(CORRIDOR, SHALLOW, num_seeds=2, **sizes).compile()
