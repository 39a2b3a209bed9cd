"""Which shapes of a robot are kept apart, judged by native MuJoCo."""

import functools
import itertools

import jax
import mujoco
import numpy as np
import pytest

from cmax_domains import reach
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.reader import Choices
from cmax_domains.reach import explanations
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.parts import with_sticks
from cmax_domains.reach.survey import survey
from cmax_domains.reach.task import make_model
from tests.robot_files import joint, links, mjcf, urdf, write

TOOL = '<site name="tool" pos="0.3 0 0"/>'


def rod(name, start=0.05, end=0.3, kind="capsule", size="0.02"):
    return f'<geom name="{name}" type="{kind}" size="{size}" fromto="{start} 0 0 {end} 0 0"/>'


def box(name, pos, size):
    return f'<geom name="{name}" type="box" pos="{pos}" size="{size}"/>'


def body(name, inner, pos="0 0 0", axis=None, limits="-150 150", kind="hinge"):
    hinge = f'<joint name="{name}" type="{kind}" axis="{axis}" range="{limits}"/>' if axis else ""
    return f'<body name="{name}" pos="{pos}">{hinge}{inner}</body>'


def wrist(inner, pos="0.4 0 0", axes=("0 0 1", "0 1 0", "1 0 0")):
    """Joints through one point, with no shapes between them."""
    for number, axis in reversed([*enumerate(axes)]):
        inner = body(f"wrist{number}", inner, "0 0 0" if number else pos, axis)
    return inner


class Checked:
    """A robot's collision model, beside MuJoCo's own reading of the same file."""

    def __init__(self, folder, text, **choices):
        self.path = write(folder, text)
        chain = Chain.load(self.path, "tool", Choices(**choices), shapes=True)
        self.arm = with_sticks(Arm.of(chain, None, None))[0]
        self.survey = survey(self.arm)
        self.notes = "\n".join(explanations.notes(self.arm, self.survey))

    @functools.cached_property
    def moves(self):
        """Random moves from poses that the model calls free: their ends, and which it allows."""
        arm, random = self.arm, np.random.default_rng(0)
        states = random.uniform(*arm.chain.one_turn.T, (20_000, arm.joints)).astype(np.float32)
        states = states[self.free(states)][:500]
        actions = random.integers(0, 2 * arm.joints, len(states))
        cost = jax.jit(jax.vmap(make_model(arm, self.survey.collider).cost))
        return states, states + arm.moves[actions], np.isfinite(cost(None, states, actions))

    def free(self, states):
        return ~np.array(jax.jit(self.survey.collider.overlaps)(np.array(states, float).T))

    def gaps(self, states, pairs):
        spec = mujoco.MjSpec.from_file(str(self.path))
        spec.compiler.boundmass = spec.compiler.boundinertia = 0.01
        data, found = mujoco.MjData(model := spec.compile()), []
        geoms = [[model.geom(name).id for name in pair] for pair in pairs]
        for data.qpos in states:
            mujoco.mj_kinematics(model, data)
            found.append(min(mujoco.mj_geomDistance(model, data, *g, 1, None) for g in geoms))
        return np.array(found)

    def check_kept_apart(self, *pairs, generous=0.6):
        """No allowed move makes them touch, although some poses do. Most others count as free."""
        before, after, allowed = self.moves
        along = [before[allowed] + share * (after - before)[allowed] for share in (0, 0.3, 0.7, 1)]
        assert allowed.sum() > 100
        assert self.gaps(np.vstack(along), pairs).min() > 0
        poses = np.random.default_rng(1).uniform(*self.arm.chain.one_turn.T, (1000, len(before.T)))
        apart = self.gaps(poses, pairs) > 0
        assert (~apart).sum() > 10
        assert self.free(poses[apart]).mean() > generous


@pytest.mark.parametrize("parent", ["root", "bolted on", "turret"])
def test_a_link_turns_on_its_hub_but_not_through_a_post_on_its_parent(parent, tmp_path):
    post = box("post", "0 0.2 0", "0.03 0.03 0.2")
    post = body("bracket", post) if parent == "bolted on" else post
    arm = body("link", rod("link", start=0) + TOOL, axis="0 0 1")
    base = body("base", f'<geom size="0.05"/>{post}{arm}', axis="0 1 0" * (parent == "turret"))
    checked = Checked(tmp_path, mjcf(base))
    checked.check_kept_apart(("link", "post"), generous=0.9)
    assert "touch in every pose: link and base" in checked.notes.replace(
        "base and link", "link and base"
    )


@pytest.mark.parametrize("ground", ["slab", "floor"])
@pytest.mark.parametrize("lean", [0, -60])
def test_one_shape_that_is_sunk_at_its_hub_may_not_swing_further_in(ground, lean, tmp_path):
    arm = body("link", rod("link", start=0, end=0.5) + TOOL, axis="0 1 0", limits="-80 80")
    arm = f'<frame euler="0 {lean} 0">{arm}</frame>'
    slab, floor = box("slab", "0 0 -0.3", "1 1 0.3"), '<geom type="plane" size="1 1 1"/>'
    checked = Checked(tmp_path, mjcf(body("base", slab + arm) if ground == "slab" else floor + arm))
    raised = np.linspace(-20, 80, 21)  # degrees above the ground
    free = checked.free(np.radians(-raised - lean)[:, None])
    assert (free[raised >= 25].all(), free[raised <= 0].any()) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("axes", [2, 3, 4])
def test_a_hub_does_not_excuse_the_other_shapes_of_its_link(axes, tmp_path):
    """With four joints between them, no table can hold the two links."""
    hand = '<geom name="knob" size="0.04"/>' + rod("finger", start=0.15) + TOOL
    upper = rod("upper", end=0.4) + box("guard", "0.4 0.22 0", "0.1 0.02 0.1")
    upper += wrist(hand, axes=("0 0 1", "0 1 0", "1 0 0", "0 0 1")[:axes])
    checked = Checked(tmp_path, mjcf(body("upper", upper, axis="0 0 1")))
    checked.check_kept_apart(("finger", "guard"), ("finger", "upper"))
    assert f"touch in every pose: upper and wrist{axes - 1}" in checked.notes


@pytest.mark.slow
def test_a_ball_wrist_with_little_room_runs_and_stays_apart(tmp_path):
    hand = box("hand", "0.125 0 0", "0.1 0.04 0.04") + TOOL
    text = mjcf(
        body("upper", box("upper", "0.2 0 0", "0.2 0.035 0.035") + wrist(hand), axis="0 0 1")
    )
    checked = Checked(tmp_path, text)
    checked.check_kept_apart(("hand", "upper"), generous=0.35)
    assert checked.free([[0, 0, 0, 0]]).all()
    assert "not checked" not in checked.notes
    assert "rule out the most poses: upper and wrist2 (9" in checked.notes
    domain = reach.domain(checked.path, "tool")
    trials = jax.lax.map(domain.make_trial, np.arange(20, dtype=np.int32))
    assert trials.world.size == 0  # it could not get round a box
    assert checked.gaps(trials.start, [("hand", "upper")]).min() > 0
    assert not jax.vmap(domain.model.is_goal)(trials.goal, trials.start).any()


def test_tubes_slide_in_each_other_but_not_into_an_end_stop(tmp_path):
    text = TOOL
    for number in (3, 2, 1):
        tube = box(f"tube{number}", "0.15 0 0", f"0.15 {0.05 - 0.005 * number} 0.03")
        text = body(f"tube{number}", tube + text, "0.01 0 0", "1 0 0", "0 0.25", "slide")
    fixed = box("tube0", "0.15 0 0", "0.15 0.05 0.035") + box("stop", "0.95 0 0", "0.05 0.1 0.1")
    checked = Checked(tmp_path, mjcf(body("base", fixed + text)))
    checked.check_kept_apart(("tube3", "stop"), generous=0.8)
    assert checked.free([[0, 0, 0]]).all()
    assert "one slides inside the other" in checked.notes


def test_a_parallelogram_whose_rods_share_pins_keeps_its_whole_range(tmp_path):
    """As on a palletising arm: mimic joints keep the tool level, and a rod closes the loop."""
    plate = body("level", box("plate", "0.1 0 0.04", "0.13 0.02 0.07") + TOOL, "0.3 0 0", "0 1 0")
    main = body("lift", rod("main", start=0) + plate, "0 0 0.1", "0 1 0", "-45 45")
    strut = body("strut", rod("strut", start=0, size="0.01"), "0 0 0.18", "0 1 0")
    turret = body("pan", box("turret", "0 0 0.1", "0.03 0.03 0.1") + main + strut, axis="0 0 1")
    follow = '<joint joint1="level" joint2="lift" polycoef="0 -1 0 0 0"/>'
    follow += '<joint joint1="strut" joint2="lift"/>'
    checked = Checked(tmp_path, mjcf(turret, f"<equality>{follow}</equality>"))
    assert checked.free([[0, lift] for lift in np.linspace(-0.78, 0.78, 30)]).all()
    assert "level and strut" in checked.notes


BLOCKED = mjcf(
    body("table", box("post", "0.55 0 0.2", "0.03 0.03 0.03")) + links(),
    "{}",
)
SRDFS = {
    "a pair": '<disable_collisions link1="table" link2="fore" reason="Never"/>',
    "a link": '<disable_default_collisions link="table"/>',
    "a link, but": '<disable_default_collisions link="table"/>'
    '<enable_collisions link1="fore" link2="table"/>',
    "another pair": '<disable_collisions link1="upper" link2="table"/>'
    '<disable_collisions link1="upper" link2="gone"/>',
}


@pytest.mark.parametrize(
    ("name", "free"),
    [("a pair", True), ("a link", True), ("a link, but", False), ("another pair", False)],
)
def test_an_srdf_excuses_the_pairs_that_it_disables(name, free, tmp_path):
    text = f'<robot name="r">\r\n\r\n{SRDFS[name]}</robot>'
    srdf = write(tmp_path, {"r.srdf": text}, "utf-16")
    checked = Checked(tmp_path, BLOCKED.format(""), srdf=srdf)
    assert checked.free([[0, 0]])[0] == free
    assert ("lacks: gone" in "".join(checked.arm.chain.notes)) == ("gone" in text)


def test_an_exclude_excuses_its_own_body_and_not_one_that_is_fixed_to_it(tmp_path):
    lamp = body("lamp", box("lamp", "0.15 0 0.1", "0.02 0.02 0.02")) + TOOL
    posts = box("low", "0.55 0 0.2", "0.02 0.02 0.02") + box("high", "0.3 0 0.35", "0.02 0.02 0.02")
    exclude = '<contact><exclude body1="fore" body2="table"/></contact>'
    checked = Checked(tmp_path, mjcf(body("table", posts) + links(lamp), exclude))
    poses = np.array([*itertools.product(np.linspace(-1.5, 1.5, 31), repeat=2)])
    hit = checked.gaps(poses, [("lamp", "low"), ("lamp", "high")]) < 0
    assert (hit.any(), checked.free(poses[hit]).any()) == (True, False)
    assert checked.free([[0, 0]])[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (urdf(), "must name an SRDF file, but this is a URDF"),
        (
            '<robot>\n<disable_collisions link1="fore"/></robot>',
            "line 2: <disable_collisions> has no link2",
        ),
        ('<robot><disable_collisions link1="a" link2="b"/></robot>', "none of its links is in"),
    ],
    ids=["urdf", "half a pair", "another robot"],
)
def test_a_bad_srdf_is_named(text, message, tmp_path, cmax_command):
    flags = "--robot", write(tmp_path, urdf()), "--srdf", write(tmp_path, {"r.srdf": text})
    code, _, err = cmax_command("run", "reach", "--tip", "tool", *flags)
    assert (code, message in err, "r.srdf" in err) == (2, True, True), err


def test_with_no_free_pose_the_worst_pairs_are_named_and_a_hull_is_explained(tmp_path):
    corners = " ".join(map(str, (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5).ravel()))
    bowl = f'<asset><mesh name="bowl" vertex="{corners}" scale="2 1 1"/></asset>'
    halves = '<geom name="lid" type="mesh" mesh="bowl" pos="0 0 0.7"/>'
    halves += '<geom name="bowl" type="mesh" mesh="bowl" pos="0 0 -0.3"/>'
    arm = body("link", rod("link", start=0.25) + TOOL, "0 0 0.2", "0 1 0", "-80 80")
    with pytest.raises(
        ValueError, match=r"no free poses.*link and \w+ \(5\d%\); link and.*convex hull"
    ):
        reach.domain(write(tmp_path, mjcf(halves + arm, bowl)), "tool")


def test_in_a_file_with_no_shapes_a_second_arm_is_in_the_way(tmp_path):
    other = '<link name="other"/><link name="its_hand"/>'
    other += joint("second", "revolute", "base", "other", "0.6 -0.3 0.2", '<limit upper="1"/>')
    other += joint("its_mount", "fixed", "other", "its_hand", "0 0.6 0")
    checked = Checked(tmp_path, urdf(more=other))
    assert checked.free([[0, 0], [-0.5, 0], [0.5, 0]]).tolist() == [False, True, True]


def test_held_joints_and_mocap_bodies_stand_as_in_the_keyframe(tmp_path):
    gate = body(
        "gate", box("gate", "0 0 0", "0.03 0.03 0.03"), "0.55 1 0.2", "0 1 0", "-2 2", "slide"
    )
    ball = '<body name="ball" pos="5 0 0"><freejoint/><geom size="0.03"/></body>'
    wall = '<frame pos="0 3 0"><body mocap="true"><geom size="0.03"/></body></frame>'
    key = '<key qpos="0.1 0.1 -1  0.3 0 0.7 1 0 0 0" mpos="0.3 0 -0.3" ctrl="0.1"/>'
    more = f'<actuator><position joint="elbow"/></actuator><keyframe>{key}</keyframe>'
    text = mjcf(links() + gate + ball + wall, more)
    poses = [[0, 0], [-1.03, 0], [1.03, 0], [0.5, 0]]
    assert Checked(tmp_path, text).free(poses).tolist() == [False, False, False, True]
    assert Checked(tmp_path, text, hold=["gate=0"]).free(poses)[0]


@pytest.mark.parametrize(
    "weld",
    [
        'body1="tool" body2="load"',
        'body1="handle" body2="fore" anchor="0.1 0 0.1"',
        'body1="tool" body2="load" relpose="0.1 0 0.05 0.9 0 0.3 0"',
        'site1="palm" site2="grip"',
    ],
)
def test_a_welded_load_is_where_mujocos_weld_holds_it_and_collides(weld, tmp_path):
    handle = body("handle", '<site name="grip" pos="-0.1 0 0" euler="0 20 0"/>', "0 0 0.02")
    shape = box("load", "0 0 0", "0.05 0.05 0.05")
    load = f'<body name="load" pos="0.8 0 0.2" euler="10 0 0"><freejoint/>{shape}{handle}</body>'
    hand = body("tool", '<site name="palm"/>', "0.3 0 0")
    post = box("post", "0.85 0 0.2", "0.03 0.3 0.1")
    checked = Checked(
        tmp_path, mjcf(post + links(hand) + load, f"<equality><weld {weld}/></equality>")
    )
    chain, pose = checked.arm.chain, np.array([0.4, -0.9])
    chain.place(ours := chain.at_rest(), pose)
    native = mujoco.MjData(model := mujoco.MjModel.from_xml_path(str(checked.path)))
    native.qpos[:] = *pose, *ours.body("load").xpos, *ours.body("load").xquat
    mujoco.mj_forward(model, native)
    assert np.abs(native.efc_pos[:6]).max() < 1e-6
    assert checked.free([[0, 0], [-1, 0]]).tolist() == [False, True]
