"""`motion` on generated problems, with native MuJoCo as the judge and as the robot."""

import functools
import itertools
import json
import shlex
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import motion
from cmax_domains.motion.task import EXAMPLE
from tests import clutter

pytestmark = pytest.mark.slow
COUNT = 8


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("problems")
    return [clutter.random_problem(folder, seed) for seed in range(COUNT)]


@functools.cache
def program():
    """Made from the bundled example, and then given other scenes and goals."""
    domain = motion.domain()
    run = functools.partial(
        cx.rollout_batch, domain.recipe()(rounds=6), domain.world_step, max_steps=150
    )
    return jax.jit(functools.partial(run, lanes=2, record=True)).lower(trials_of(domain)).compile()


def trials_of(domain):
    return jax.vmap(domain.make_trial)(jnp.arange(COUNT))


def visited(ends, may_miss=0):
    ends = jax.device_get(ends)
    assert (ends.status != cx.Status.GOAL).sum() <= may_miss
    return [
        states[: steps + 1]
        for states, steps in zip(ends.trajectory.states, ends.steps, strict=True)
    ]


@pytest.mark.parametrize("options", [{}, {"hide": 1}, {"hide": 1, "numb": True}], ids=str)
def test_one_program_solves_any_scene_and_no_move_passes_through_anything(options, scenes):
    ends = program()(trials_of(clutter.load(scenes[0].parent, **options)))
    assert (ends.wrong_moves.sum() > COUNT / 2) if options else not ends.wrong_moves.any()
    paths = visited(ends, may_miss=2 * ("numb" in options))  # few moves, and every place a guess
    for scene, poses, status in zip(scenes, paths, ends.status, strict=True):
        native = clutter.judge(scene)
        assert all(native.first_touch(*move) is None for move in itertools.pairwise(poses))
        miss = 2 * np.abs(np.sin((poses[-1] - native.goal) / 2)).max()
        assert (miss <= 0.01) == (status == cx.Status.GOAL)
        assert np.linalg.norm(np.diff(poses, axis=0) * [3, *[1] * 6], axis=1).max() < 0.3001
        assert ((poses >= clutter.LOW - 1e-6) & (poses <= clutter.HIGH + 1e-6))[:, :6].all()


@pytest.mark.parametrize("turned", [True, False])
def test_the_tool_comes_to_a_pose(turned, scenes):
    domains, wanted = [], []
    for scene in scenes:
        native = clutter.judge(scene)
        wanted.append(native.link_pose("tool", native.goal))
        goal = {"position": wanted[-1][0].tolist(), "orientation": wanted[-1][1].tolist() * turned}
        domains.append(clutter.load(scene, goal=json.dumps(goal)))
    trials = jax.tree.map(
        lambda *rows: jnp.stack(rows), *(d.make_trial(jnp.int32(0)) for d in domains)
    )
    for scene, poses, (position, turn) in zip(
        scenes, visited(program()(trials)), wanted, strict=True
    ):
        here, now = clutter.judge(scene).link_pose("tool", poses[-1])
        assert np.linalg.norm(here - position) < 0.0101
        assert not turned or 2 * np.arccos(min(1, abs(now @ turn))) < np.radians(5.05)


def test_a_goal_that_is_walled_off_is_waited_for_and_nothing_is_touched(tmp_path):
    wall = [
        clutter.thing(f"wall{side}", "box", [2, 0.02, 3], [side * 1.12, 0, 0]) for side in (-1, 1)
    ]
    lid = clutter.thing("lid", "box", [3, 3, 0.02], [0, 0, 0.62])
    ends = [[0, side * 1.5, 1.75, 0, 0, 0, 0] for side in (-1, 1)]
    scene = clutter.write(tmp_path, [*wall, lid], clutter.request(*ends))
    near = clutter.load(clutter.write(tmp_path, number=2))
    trials = jax.tree.map(
        lambda easy, hard: easy.at[0].set(hard),
        trials_of(near),
        clutter.load(scene).make_trial(jnp.int32(0)),
    )
    outcome = program()(trials)
    assert outcome.status.tolist() == [cx.Status.STEP_LIMIT] + [cx.Status.GOAL] * (COUNT - 1)
    assert outcome.state[0].tolist() == trials.start[0].tolist()


def test_a_robot_in_another_process_arrives_by_touch_and_what_it_learnt_is_kept(
    tmp_path, cmax_command
):
    files = clutter.URDF, clutter.SRDF, EXAMPLE / "scene.yaml"
    robot = shlex.join(
        map(str, [sys.executable, clutter.ROBOTS / "clutter_arm.py", *files, "--hide", 0.5])
    )
    flags = [
        *zip(("--robot", "--srdf", "--scene"), files, strict=True),
        ("--hide", 0.5),
        ("--out", tmp_path),
    ]
    words = "drive", "motion", *itertools.chain(*flags), "--max-steps", 400, "--command", robot
    code, out, err = cmax_command(*words, "--goal", "[0, 0, 1.9, 2.4, 0, 0, 0]")
    assert (code, "the goal is in collision" in err, out) == (2, True, "")
    bumps = []
    for _ in range(2):
        code, out, err = cmax_command(*words)
        assert code == 0, err
        bumps.append(out.count("was a surprise"))
    assert bumps[1] < bumps[0] / 2
