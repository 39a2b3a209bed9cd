import json

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from PIL import Image

import cmax_jax as cx
from cmax_domains import reach
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.reader import Choices
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.contacts import Contacts
from cmax_domains.reach.covers import cover
from cmax_domains.reach.parts import with_sticks
from cmax_domains.reach.survey import survey
from cmax_domains.reach.task import make_model
from tests.replay import deepest_contact
from tests.robot_files import links, mjcf, tip_at, urdf, write

FLOOR = '<geom type="plane" size="1 1 0.1"/>'


def random_arm(seed):
    """Five joints with every kind of shape, over a floor and beside obstacles of every kind."""
    random, text = np.random.default_rng(seed), '<site name="tool" pos="0 0 0.16"/>'
    rock = " ".join(map(str, random.uniform(-1, 1, 60) * np.tile([0.04, 0.04, 0.08], 20)))
    kinds = [
        'type="mesh" mesh="rock"',
        *(
            f'type="{kind}" size="0.03 0.06 0.07"'
            for kind in ("box", "capsule", "cylinder", "ellipsoid")
        ),
    ]
    for number, kind in enumerate(random.permutation(kinds)):
        axis, limit = ("0 0 1", "") if number in (4, 1) else ("0 1 0", 'range="-170 170"')
        inner = f'<joint name="j{number}" axis="{axis}" {limit}/><geom {kind} pos="0 0 0.09"/>'
        text = f'<body pos="0 {random.uniform(-0.03, 0.03)} 0.19">{inner}{text}</body>'
    for kind, angle in zip(kinds, 1.25 * np.arange(5), strict=True):
        place = f"{0.4 * np.cos(angle)} {0.4 * np.sin(angle)} {random.uniform(0.2, 0.7)}"
        text += f'<geom {kind} pos="{place}" euler="{random.uniform(0, 90)} 30 0"/>'
    coupling = '<equality><joint joint1="j0" joint2="j2" polycoef="0 0.8 0 0 0"/></equality>' * (
        seed % 2
    )
    return mjcf(FLOOR + text, f'<asset><mesh name="rock" vertex="{rock}"/></asset>{coupling}')


def test_spheres_hold_every_point_of_their_solids():
    random = np.random.default_rng(0)
    solids = [
        [
            random.normal(size=(12, 3)) * [0.3, 0.05, 0.02] + random.normal(size=3) / 9
            for _ in range(3)
        ]
        for _ in range(2)
    ]
    volumes = []
    for most in (2, 24):
        centres, radii, owners = cover(solids, most, 0)
        for number, solid in enumerate(solids):
            points = np.vstack(
                [random.dirichlet(np.full(12, 0.1), 2000) @ piece for piece in solid]
            )
            gaps = (
                np.linalg.norm(points[:, None] - centres[owners == number], axis=-1)
                - radii[owners == number]
            )
            assert gaps.min(axis=1).max() < 1e-8
        volumes.append((radii**3).sum())
    assert volumes[1] < volumes[0] / 4


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "stride"), [(0, None), (1, 0.6)])
def test_no_allowed_move_collides_in_mujoco_and_most_free_ones_are_allowed(seed, stride, tmp_path):
    path, random = write(tmp_path, random_arm(seed)), np.random.default_rng(0)
    arm = Arm.of(Chain.load(path, "tool", Choices(), shapes=True), None, stride)
    collider, native = survey(arm).collider, mujoco.MjModel.from_xml_path(str(path))
    states = random.uniform(*arm.chain.one_turn.T, (1500, arm.joints)).astype(np.float32)
    states = states[~np.array(jax.jit(collider.overlaps)(states.T))]
    actions = random.integers(0, 2 * arm.joints, len(states))
    allowed = np.isfinite(jax.jit(jax.vmap(make_model(arm, collider).cost))(None, states, actions))
    ends = np.stack([states, states + arm.moves[actions]], axis=1)
    depths = np.array([deepest_contact(native, arm.chain.qpos(pair)) for pair in ends])
    assert (depths > 0).sum() >= 5
    assert depths[allowed].max() == 0
    assert allowed[depths == 0].mean() > 0.75
    assert len(states) > 250


@pytest.mark.slow
def test_an_arm_that_starts_within_its_margin_can_leave_but_not_go_deeper(tmp_path):
    domain = reach.domain(write(tmp_path, mjcf(FLOOR + links())), "tool")
    low = jnp.array([np.arcsin(0.179 / 0.67), 0.0])  # a millimetre above the floor
    costs = jax.vmap(domain.model.cost, (None, None, 0))(None, low, jnp.arange(4))
    assert np.isfinite(costs).tolist() == [True, False, True, False]


def test_meshes_are_found_by_package_and_a_missing_one_is_stated(tmp_path):
    mesh = '<mesh filename="package://kit/slab.obj" scale="2 1 1"/>'
    shape = f'<link name="fore"><collision><geometry>{mesh}</geometry></collision></link>'
    corners = "".join(f"v {x * 0.15} {y * 0.2} {z * 0.02}\n" for x, y, z in np.ndindex(2, 2, 2))
    files = {
        "a/b/c/arm.urdf": urdf().replace('<link name="fore"/>', shape),
        "shelf/kit/slab.obj": corners + "f 1 2 3\nf 4 5 6\nf 6 7 8\n",
    }
    path = write(tmp_path, files)
    chain = Chain.load(path, "tool", Choices(packages=[tmp_path / "shelf"]), shapes=True)
    assert np.sort(chain.model.geom_aabb[0, 3:]) == pytest.approx([0.01, 0.1, 0.15], abs=1e-4)
    assert [file.name for file in chain.described.files] == ["slab.obj"]
    arm, warning = with_sticks(Arm.of(Chain.load(path, "tool", Choices(), shapes=True), None, None))
    assert "package://kit/slab.obj" in warning
    assert "capsule of radius 0.042 m" in warning
    assert arm.chain.model.geom_size[:2, :2].ravel() == pytest.approx([0.042, 0.2, 0.042, 0.15])


def test_a_small_arm_gets_a_tolerance_and_a_stride_that_suit_it(tmp_path):
    path = write(
        tmp_path, urdf().replace('"0.4 0 0"', '"0.08 0 0"').replace('"0.3 0 0"', '"0.08 0 0"')
    )
    with pytest.warns(UserWarning, match="gives the arm no shape"):
        domain = reach.domain(path, "tool")
    assert "reach 0.16 m, stride 0.089 rad, tolerance 0.008 m" in domain.about
    trials = jax.lax.map(domain.make_trial, jnp.arange(50))
    assert not jax.vmap(domain.model.is_goal)(trials.goal, trials.start).any()


@pytest.mark.slow
def test_goals_and_paths_stay_above_the_floor(tmp_path, cmax_command):
    path = write(tmp_path, mjcf(FLOOR + links()))
    flags = "--robot", path, "--tip", "tool", "--seeds", 8, "--json", "--record"
    flags += "--out", tmp_path / "out"
    code, out, err = cmax_command("run", "reach", *flags)
    assert code == 0, err
    native = mujoco.MjModel.from_xml_path(str(path))
    for trial in json.loads(out)["trials"]:
        states = np.array(trial["states"])
        assert trial["status"] == "goal"
        assert len(states) == trial["steps"] + 1
        assert trial["goal"][2] > -0.01
        assert np.linalg.norm(tip_at(*states[-1]) - trial["goal"]) <= 0.035
        assert (np.count_nonzero(np.diff(states, axis=0), axis=1) == 1).all()
        assert deepest_contact(native, states) == 0
    assert np.array(Image.open(tmp_path / "out" / "trial.png")).std() > 10


@pytest.mark.slow
def test_hidden_boxes_and_a_dead_joint_are_found_and_got_round():
    domain = reach.domain(hidden=2, broken_joint="upper_arm_roll")
    trials = jax.lax.map(domain.make_trial, jnp.arange(6))
    found = cx.rollout_batch(domain.recipe()(), domain.world_step, trials, 400, keep_memory=True)
    assert (found.status == cx.Status.GOAL).sum() >= 5
    np.testing.assert_array_equal(found.state[:, 2], trials.start[:, 2])
    belief = found.memory.learnt.belief
    assert (belief.refusals[:, 2].min(axis=1) > 0).any()
    assert ((belief.joints != 2) & (np.arange(32) < belief.bumps[:, None])).any()


@pytest.mark.slow
def test_a_joint_that_was_wedged_is_tried_again_and_cleared(tmp_path):
    _, arm, collider = reach.domain(write(tmp_path, mjcf()), "tool").recipe().args
    belief, pose = Contacts(arm, collider, barrier=0.05, bump=45.0, dead_joint=1.0), jnp.zeros(2)
    store, learn = belief.no_evidence(pose), jax.jit(belief.after_move)
    for action in (1, 1, 0, 1):
        store = learn(store, pose, action, pose, True)
    charges = jax.vmap(belief.surcharge, (None, None, 0, None))(store, pose, jnp.arange(4), pose)
    assert (belief.joint_costs(store)[0] > 5, charges[0], charges[1:].min() > 45) == (True, 0, True)
    store = learn(store, pose, 0, arm.step(pose, 0), False)
    assert belief.joint_costs(store).tolist() == [1, 1]
