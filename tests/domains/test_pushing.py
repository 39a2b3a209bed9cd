import dataclasses
import lzma
import shutil

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains._physics import at_rest
from cmax_domains.pushing import physics, presets, push_table, tables, task
from cmax_jax._agents.agent import core_of
from cmax_jax._experiments.sharded import ShardedRunner
from tests.robot.test_saving import FIXTURES


def native_push(scene, state, action):
    data = mujoco.MjData(scene)
    data.qpos[:], data.ctrl[:] = state, state[:2] + physics.MOVES[action]
    mujoco.mj_step(scene, data, physics.SUBSTEPS)
    return data.qpos.copy()


def test_pushes_match_native_mujoco():
    """The cube starts near the middle obstacle, with the gripper behind it."""
    rng = np.random.default_rng(0)
    actions = rng.integers(0, 4, 200)
    cubes = np.column_stack([rng.uniform(-0.08, -0.012, 200), rng.uniform(-0.12, 0.12, 200)])
    cubes[actions == 0, 0] = rng.uniform(-0.02, -0.008, (actions == 0).sum())
    cubes[actions == 1, 0] -= 0.06
    grippers = cubes - 1.3 * physics.MOVES[actions] + rng.uniform(-0.006, 0.006, (200, 2))
    states = np.column_stack([grippers, cubes, rng.uniform(-0.2, 0.2, 200)])
    push = physics.pusher(obstacles=True)
    found = jax.jit(jax.vmap(lambda state, action: push(at_rest(state), action).qpos))(
        states, actions
    )
    free, blocked = (
        np.array(
            [
                native_push(physics.scene(obstacles), *pair)
                for pair in zip(states, actions, strict=True)
            ]
        )
        for obstacles in (False, True)
    )
    errors = np.abs(found - blocked)[:, :4].max(axis=1)
    stopped = np.abs(free - blocked)[:, :4].max(axis=1) > 0.01
    assert stopped.sum() >= 20
    assert np.abs(free - states)[:, 2:4].max(axis=1).min() > 0.005
    # The engines find slightly different contacts. A cube jammed on an obstacle can then slip out
    # another way, so single pushes may be centimetres apart.
    assert np.median(errors) < 0.002
    assert np.quantile(errors, 0.9) < 0.005
    assert np.median(errors[stopped]) < 0.005


@pytest.mark.slow
def test_the_cache_changes_no_result_and_saves_most_of_the_work():
    model = task.make_model(obstacles=False)
    recipe = presets.presets(model, model)["paper"]["cmax"]
    trial = task.make_trial(jnp.int32(0))._replace(world=None)

    def world_step(world, state, action):
        """Cheap to compile: the gripper moves, and is stopped short every so often."""
        stride = jnp.where(jnp.sin(300 * state[:2].sum()) > 0.5, 0.2, 1.0)
        return world, state.at[:2].add(stride * jnp.asarray(physics.MOVES)[action])

    cached, plain = (
        cx.rollout(recipe(cache=size, batch_size=8, updates=3), world_step, trial, 7, record=True)
        for size in (4096, 0)
    )
    jax.tree.map(
        np.testing.assert_array_equal, dataclasses.replace(cached, simulated=plain.simulated), plain
    )
    assert cached.wrong_moves > 0
    assert cached.simulated < plain.simulated / 5


def test_instances_put_the_obstacle_between_the_cube_and_the_goal():
    trials = jax.vmap(task.make_trial)(jnp.arange(500))
    gripper, cube, goal = np.array(trials.start[:, :2]), np.array(trials.start[:, 2:4]), trials.goal
    assert ((cube[:, 0] - 0.05) * (goal[:, 0] - 0.05) < 0).all()
    assert (cube[:, 0] < 0).mean() == pytest.approx(0.5, abs=0.07)
    assert (np.abs(gripper - cube).max(axis=1) > 0.045).all()


def test_rounding_never_decides_whether_the_cube_is_at_the_goal():
    states = jnp.array(np.random.default_rng(0).uniform(-0.06, 0.06, (20_000, 5)))
    at_goal = jax.vmap(task.make_model(obstacles=False).is_goal, (None, 0))
    arrived = at_goal(jnp.zeros(2), states)
    np.testing.assert_array_equal(arrived, at_goal(jnp.zeros(2), jax.vmap(physics.snap)(states)))
    assert 0.048 < np.linalg.norm(states[arrived, 2:4], axis=1).max() <= 0.05


@pytest.mark.slow
def test_the_table_has_native_mujocos_pushes_from_every_side_and_stops_at_the_edge():
    rng = np.random.default_rng(0)
    cubes, angles = rng.uniform(-0.3, 0.3, (600, 2)), rng.uniform(0, 2 * np.pi, 600)
    offsets = rng.uniform(0.052, 0.1, (600, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    states = np.column_stack([cubes + offsets, cubes, rng.uniform(-1, 1, 600)])
    states[0], actions = [0.31, 0, 0.35, 0, 0], np.append(0, rng.integers(0, 4, 599))
    states = np.array(jax.vmap(physics.snap)(states))
    found = jax.jit(jax.vmap(push_table.model_step(), (None, 0, 0)))(None, states, actions)
    native = np.array(
        [native_push(physics.scene(False), *p) for p in zip(states, actions, strict=True)]
    )
    errors = np.abs(found - jax.vmap(physics.snap)(native))
    touched = np.abs(native - states)[:, 2:4].max(axis=1) > 0.004
    assert touched.sum() > 50
    assert np.median(errors[touched, :4].max(axis=1)) < 0.0021
    turned = np.abs(native - states)[:, 4] > 0.08
    yaw_errors = np.minimum(errors[:, 4], np.pi / 2 - errors[:, 4])
    assert turned.sum() >= 5
    assert np.median(yaw_errors[turned]) < 0.1
    # The engines find other contacts in a few pushes, and MuJoCo's joint limits are soft.
    assert np.quantile(errors[:, :4].max(axis=1), 0.98) < 0.0061
    assert found[0, 2] == pytest.approx(0.36)
    np.testing.assert_array_equal(found, jax.vmap(physics.snap)(found))


@pytest.mark.slow
def test_the_shipped_table_is_what_mjx_gives_now():
    table = np.load(push_table.FILE)
    errors = np.abs(push_table.simulated(np.arange(push_table.CLASSES)).astype(int) - table)
    # Another compiler rounds a few pushes the other way.
    assert errors.any(axis=1).mean() < 0.002, "run scripts/push_table.py"


@pytest.mark.slow
def test_paper_table_is_the_papers_agent_without_a_simulator_and_arrives():
    domain = task.domain(obstacles=False)
    paper, tabled = (domain.recipe("cmax", preset) for preset in ("paper", "paper-table"))
    assert (tabled.func, tabled.keywords) == (paper.func, paper.keywords | {"cache": 0})
    step = tabled.args[0].step
    assert step is push_table.model_step()
    trials = jax.vmap(domain.make_trial)(jnp.arange(4))
    ends = cx.rollout_batch(tabled(), lambda w, s, a: (w, step(None, s, a)), trials, 150)
    assert (ends.status == cx.Status.GOAL).sum() >= 3


@pytest.mark.slow
def test_generated_tables_start_free_and_block_the_straight_way():
    trials = jax.vmap(task.domain(tables="mixed").make_trial)(jnp.arange(120))
    distances = np.linalg.norm(trials.start[:, 2:4] - trials.goal, axis=1)
    assert (distances.min() > 0.35, distances.max() < 0.47) == (True, True)
    blocked = []
    for start, goal, boxes, disc in zip(
        *map(np.array, (trials.start, trials.goal, *trials.world.layout)), strict=True
    ):
        scene, data = tables._scene(tuple(boxes.ravel().tolist()), bool(disc), 0)
        touches = []
        for share in np.linspace(0, 1, 30):
            data.qpos = start
            data.qpos[2:4] += share * (goal - start[2:4])
            data.qpos[:2] += 5 * (share > 0)
            mujoco.mj_fwdPosition(scene, data)
            touches.append(data.ncon > 0)
        assert not touches[0]
        blocked.append(any(touches))
    assert np.mean(blocked) > 0.8
    assert (trials.world.noise > 0).sum() == trials.world.layout.disc.sum() == 20


@pytest.mark.slow
def test_the_true_model_of_a_table_is_its_world():
    domain, random = task.domain(tables="mixed", known=True), np.random.default_rng(0)
    trials = jax.vmap(domain.make_trial)(jnp.arange(600))
    starts, actions = jax.vmap(physics.snap)(trials.start), random.integers(0, 4, 600)
    world, _ = jax.vmap(domain.world_step)(trials.world._replace(qpos=starts), starts, actions)
    predicted = jax.vmap(domain.model.step)(trials.params, starts, actions)
    assert (np.abs(world.qpos - starts)[:, :2].max(axis=1) < 0.03).sum() >= 5
    np.testing.assert_allclose(predicted[:, :4], world.qpos[:, :4], atol=0.0015)


@pytest.mark.slow
def test_the_tuned_preset_solves_a_table_of_each_family():
    domain = task.domain(tables="mixed")
    trials = jax.vmap(domain.make_trial)(jnp.arange(12))
    found = cx.rollout_batch(domain.recipe()(), domain.world_step, trials, 400)
    assert (found.status == cx.Status.GOAL).all()
    assert (found.steps.mean() < 70, found.wrong_moves.sum() > 12) == (True, True)


OLD = FIXTURES / "tuned-pushing-0518ce2"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cmax", "adaptive"])
def test_a_memory_of_the_superseded_preset_is_taken_over_with_what_it_learnt(name, tmp_path):
    path, domain = tmp_path / "m", task.domain()
    path.write_bytes(lzma.decompress((OLD / f"{name}.safetensors.xz").read_bytes()))
    agent, trial = domain.recipe(name)(), domain.make_trial(0)
    blank = agent.init(*trial[:4])
    memory = cx.load_memory(path, agent, jax.eval_shape(lambda: blank))
    assert jax.tree.map(np.shape, memory) == jax.tree.map(np.shape, blank)
    assert agent.is_wrong(memory, trial.start).tolist() == [True, False, False, False]
    if name == "cmax":
        assert agent.value(memory, trial.start) > agent.value(blank, trial.start)
        assert memory.learnt.barriers.counts.tolist() == [0, 1]
        with pytest.raises(ValueError, match="saved for another agent"):
            cx.load_memory(path, domain.recipe()(radius=0.02), blank)


def test_a_run_of_the_superseded_preset_continues_with_its_own_settings(
    cmax_command, tmp_path, monkeypatch
):
    shutil.copytree(OLD / "run", tmp_path / "run")
    command = "run", "pushing", "--seeds", 2, "--out", tmp_path / "run"
    code, out, _ = cmax_command(*command)
    assert (code, "2 trials finished earlier" in out) == (0, True)
    assert (tmp_path / "run" / "trials.csv").read_text() == (OLD / "run" / "trials.csv").read_text()

    def report(self, domain, recipe, **_):
        raise ValueError(f"{recipe.keywords} {core_of(recipe()).policy.budget}")

    monkeypatch.setattr(ShardedRunner, "__init__", report)
    (tmp_path / "run" / "chunks" / "0000000001.csv").unlink()
    error = cmax_command(*command)[2]
    assert ("'revisit': 0.5" in error, "width=1," in error) == (True, True)
