"""Parts written as a user would, with public names only."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from tests import graphs, oracles
from tests.graphs import ACTIONS, STATES

CASES = [graphs.random_graph(seed) for seed in range(20)]


@dataclasses.dataclass(frozen=True)
class ArrayValues:
    size: int

    def init(self, key, start, goal):
        return {"values": goal["heuristic"], "updates": 0, "key": key}

    def read(self, store, goal, state):
        return store["values"][state]

    def update(self, store, goals, states, targets, mask):
        values = store["values"].at[jnp.where(mask, states, self.size)].max(targets, mode="drop")
        return store | {"values": values, "updates": store["updates"] + 1}, False


class MoveList:
    def __init__(self, room):
        self.room, self.name, self.helper = room, "a list", object()

    def init(self, start):
        return jnp.full((self.room, 2), -1), 0

    def differ(self, predicted, reached):
        return predicted != reached

    def add(self, store, state, action):
        moves, size = store
        return (moves.at[size].set(jnp.stack([state, action])), size + 1), size >= self.room

    def contains(self, store, state, action):
        return (store[0] == jnp.stack([state, action])).all(axis=1).any()


def agent(values=None, incorrect=None):
    parts = {"values": values or ArrayValues(STATES), "incorrect": incorrect or MoveList(64)}
    return cx.cmax(graphs.model(), 3, STATES, **parts)


def test_own_parts_run_in_batch_as_the_oracle_does_and_survive_saving(tmp_path):
    outcomes = graphs.run_batch(agent(), CASES, lanes=7, keep_memory=True)
    for graph, outcome in zip(CASES, outcomes, strict=True):
        assert graphs.actions_of(outcome) == oracles.run(graph, 3, 200, STATES)[1]
        # Idle lanes learnt nothing, although these parts have no masks.
        assert outcome.memory.learnt.values["updates"] == outcome.steps
        assert outcome.memory.learnt.response[0][1] == outcome.wrong_moves

    outcome = max(outcomes, key=lambda outcome: outcome.wrong_moves)
    cx.save_memory(tmp_path / "m", agent(), outcome.memory)
    later = agent()
    blank = later.init(*graphs.trial(CASES[0])[:4])
    loaded = cx.load_memory(tmp_path / "m", later, blank)
    chex.assert_trees_all_equal(loaded, outcome.memory)

    moves, known = outcome.trajectory, np.zeros((STATES, ACTIONS), bool)
    known[moves.states[:-1][moves.wrong], moves.actions[moves.wrong]] = True
    moved = later.retarget(loaded, blank.goal)
    everywhere = np.arange(STATES, dtype=np.int32)
    np.testing.assert_array_equal(jax.vmap(later.is_wrong, (None, 0))(moved, everywhere), known)
    values = jax.vmap(later.value, (None, 0))(moved, everywhere)
    np.testing.assert_array_equal(values, CASES[0].heuristic)

    with pytest.raises(ValueError, match=r"values\.size is 24 there and 25 here"):
        cx.load_memory(tmp_path / "m", agent(ArrayValues(25)), blank)
    with pytest.raises(ValueError, match=r"judge\.room is 64 there and 9 here"):
        cx.load_memory(tmp_path / "m", agent(incorrect=MoveList(9)), blank)


@pytest.mark.slow
def test_an_own_set_serves_cmaxpp_as_the_exact_one_does():
    own, exact = (
        graphs.run_batch(cx.cmaxpp(graphs.model(), 3, incorrect=incorrect), CASES, 30, repeats=3)
        for incorrect in (MoveList(128), None)
    )
    chex.assert_trees_all_equal(own, exact)


def test_an_own_part_that_is_full_ends_the_trial():
    outcomes = graphs.run_batch(agent(incorrect=MoveList(1)), CASES)
    statuses = [(outcome.status, outcome.wrong_moves > 1) for outcome in outcomes]
    assert (cx.Status.MEMORY_FULL, True) in statuses
    assert (cx.Status.MEMORY_FULL, False) not in statuses


def broken(part, **methods):
    return type("Broken", (type(part),), methods)(8)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"values": MoveList(1)}, "values must be .* Values, got MoveList, which has no read"),
        ({"incorrect": MoveList}, "incorrect must be an instance"),
        ({"incorrect": cx.CellValues(cell=abs)}, "incorrect must be Hyperspheres or"),
        ({"values": broken(ArrayValues(1), read=lambda *_: jnp.ones(2))}, "values.read's result"),
        ({"incorrect": broken(MoveList(1), add=lambda *_: None)}, "add must return a pair"),
        ({"incorrect": broken(MoveList(1), add=lambda *_: (0, 0))}, "add's store has structure"),
    ],
)
def test_a_part_that_breaks_its_protocol_is_named(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cx.rollout(agent(**parts), graphs.world_step, graphs.trial(CASES[0]))
