import jax
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import icy_grid
from cmax_domains.icy_grid.task import MOVES
from tests import graphs, oracles

SIZE = 16


def as_graph(trial, slide):
    """The instance written out as tables, by NumPy alone."""
    cells = np.indices((SIZE, SIZE)).reshape(2, -1).T
    icy_moves = np.where(trial.world.reshape(-1, 1, 1), MOVES * [slide, 1], MOVES)
    tables = [np.clip(cells[:, None] + m, 0, SIZE - 1) @ [SIZE, 1] for m in (MOVES, icy_moves)]
    distances = np.abs(cells - trial.goal).sum(axis=1)
    ends = trial.start @ [SIZE, 1], trial.goal @ [SIZE, 1]
    return graphs.Graph(*tables, np.ones((SIZE**2, 4)), distances, *ends)


@pytest.mark.slow
@pytest.mark.parametrize(("slip", "slide"), [("reverse", -1), ("double", 2)])
def test_trials_equal_the_oracle(slip, slide):
    domain = icy_grid.domain(0.7, SIZE, slip)
    seeds = np.arange(12, dtype=np.int32)
    trials = jax.jit(jax.vmap(domain.make_trial))(seeds)
    outcomes = cx.rollout_batch(domain.recipe("cmax", "paper")(), domain.world_step, trials, 400)
    trials = jax.device_get(trials._replace(key=None))
    for seed in seeds:
        graph = as_graph(graphs.row(trials, seed), slide)
        assert outcomes.steps[seed] == len(oracles.run(graph, 5, 400, SIZE**2)[1])


def test_instances_have_the_asked_ice_and_a_clear_staircase():
    trials = jax.jit(jax.vmap(icy_grid.domain(0.8, 40).make_trial))(np.arange(200, dtype=np.int32))
    gaps = np.array(trials.goal - trials.start)
    assert (gaps > 0).all()
    assert gaps.sum(axis=1).min() == 10
    assert 0.77 < trials.world.mean() < 0.8
    for ice, (x, y), goal in zip(
        *jax.device_get((trials.world, trials.start, trials.goal)), strict=True
    ):
        reached = np.zeros((41, 41), bool)
        for i, j in np.ndindex(*(goal - (x, y) + 1)):
            entered = (i, j) == (0, 0) or reached[x + i - 1, y + j] or reached[x + i, y + j - 1]
            reached[x + i, y + j] = entered and not ice[x + i, y + j]
        assert reached[tuple(goal)]


def test_instance_files_are_checked(tmp_path):
    path = tmp_path / "grids.npz"
    np.savez(path, ice_40=np.eye(6)[None], start_40=[[0, 1]], goal_40=[[5, 6]])
    with pytest.raises(ValueError, match="goal_40 must hold 1 cells of the grid"):
        icy_grid.domain(0.4, 6, instances=path)
    with pytest.raises(ValueError, match="it has no ice_80"):
        icy_grid.domain(0.8, 6, instances=path)
    path.write_text("not an archive")
    with pytest.raises(ValueError, match=r"grids\.npz: cannot read"):
        icy_grid.domain(0.4, 6, instances=path)


@pytest.mark.slow
def test_the_tuned_preset_takes_fewer_steps_on_thick_ice():
    domain = icy_grid.domain(0.8, 40)
    trials = jax.vmap(domain.make_trial)(np.arange(100, dtype=np.int32))
    tuned, paper = (
        cx.rollout_batch(domain.recipe("cmax", preset)(), domain.world_step, trials, 100_000)
        for preset in ("tuned", "paper")
    )
    assert (tuned.status == cx.Status.GOAL).all()
    assert tuned.steps.mean() < 0.75 * paper.steps.mean()
