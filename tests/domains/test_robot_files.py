import json

import jax
import mujoco
import numpy as np
import pytest
import yourdfpy
from scipy.spatial.transform import Rotation

from cmax_domains import arm
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.linkage import Linkage
from cmax_domains._robots.reader import Choices
from cmax_domains.arm.chain import Arm
from cmax_jax._cli import parsing
from tests.robot_files import WIDE, joint, links, mjcf, tip_at, urdf, write

BOTH, QUARTER = [[-1.5, 1.5]] * 2, [[-np.pi / 2, np.pi / 2]] * 2
MIMIC = f'<limit {WIDE}/><mimic joint="shoulder" multiplier="-1"/>'
SITE = '<site name="tool" pos="0.3 0 0"/>'
CART = mjcf(
    f'<body><joint name="drive" type="slide" axis="1 0 0"/><geom size="0.1"/>{links()}</body>'
)
ATTACHED = {
    "scene.xml": mjcf(
        '<body pos="0 0 0.7"><attach model="arm" body="upper" prefix="a_"/></body>',
        '<asset><model name="arm" file="parts/arm.xml"/></asset>',
    ),
    "parts/arm.xml": mjcf(),
}
NESTED = {
    "scene.xml": '<mujoco><include file="parts/arm.xml"/></mujoco>',
    "parts/arm.xml": mjcf(links('<include file="hand.xml"/>')),
    "parts/hand.xml": '<mujoco><body name="tool" pos="0.3 0 0"/></mujoco>',
}
TEMPLATE = {
    "robot/main.xacro": '<robot name="t" xmlns:xacro="x"><xacro:arg name="high" default="0.7"/>'
    '<xacro:include filename="$(find parts)/arm.xacro"/></robot>',
    "far/away/package.xml": "<package><name>parts</name></package>",
    "far/away/arm.xacro": urdf('<limit lower="${-pi/2}" upper="$(arg high)"/>'),
}


def soft(low, high):
    return f'<limit {WIDE}/><safety_controller soft_lower_limit="{low}" soft_upper_limit="{high}"/>'


def coupled(polynomial, elbow='range="-90 90"'):
    equality = (
        f'<equality><joint joint1="elbow" joint2="shoulder" polycoef="{polynomial}"/></equality>'
    )
    return mjcf(links(elbow=elbow), equality)


GOOD = {
    "a missing bound": (urdf('<limit upper="1.2"/>'), {}, [BOTH[0], [0, 1.2]], tip_at(0.5, 0.5)),
    "equal limits": (urdf('<limit lower="0" upper="0"/>'), {}, BOTH[:1], tip_at(0.5, 0)),
    "equal, not 0": (urdf('<limit lower="1" upper="1"/>'), {}, BOTH[:1], tip_at(0.5, 1)),
    "soft limits": (urdf(soft(-0.5, 1)), {}, [BOTH[0], [-0.5, 1]], tip_at(0.5, 0.5)),
    "soft limits, too wide": (urdf(soft(-9, 1)), {}, [BOTH[0], [-1.5, 1]], tip_at(0.5, 0.5)),
    "soft limits, unset": (urdf(soft(0, 0)), {}, BOTH, tip_at(0.5, 0.5)),
    "soft limits, absent": (
        urdf(f'<limit {WIDE}/><safety_controller k_velocity="2"/>'),
        {},
        BOTH,
        tip_at(0.5, 0.5),
    ),
    "soft limits, replaced": (
        urdf(soft(0, 1)),
        {"limit": ["elbow=-1.5,1.5"]},
        BOTH,
        tip_at(0.5, 0.5),
    ),
    "a follower's soft limits": (
        urdf(soft(-1, 0.5) + '<mimic joint="shoulder" multiplier="-1"/>'),
        {},
        [[-0.5, 1]],
        tip_at(0.5, -0.5),
    ),
    "a keyframe": (
        mjcf(more='<keyframe><key qpos="1 0.3"/></keyframe>'),
        {"hold": ["elbow"]},
        QUARTER[:1],
        tip_at(0.5, 0.3),
    ),
    "a keyframe that does not fit": (
        mjcf(more='<keyframe><key qpos="1 0.3 7"/></keyframe>'),
        {"hold": ["elbow"]},
        QUARTER[:1],
        tip_at(0.5, 0),
    ),
    "mimic": (urdf(MIMIC), {}, BOTH[:1], tip_at(0.5, -0.5)),
    "mimic with less room": (
        urdf(MIMIC.replace('"-1"', '"2" offset="0.1"')),
        {},
        [[-0.8, 0.7]],
        tip_at(0.5, 1.1),
    ),
    "a leader off the chain": (
        urdf(
            MIMIC.replace("shoulder", "crank"),
            more='<link name="rod"/>'
            + joint("crank", "revolute", "base", "rod", inner='<limit upper="1"/>'),
        ),
        {},
        [BOTH[0], [0, 1]],
        tip_at(0.5, -0.5),
    ),
    "an equality": (coupled("0 -1 0 0 0"), {}, QUARTER[:1], tip_at(0.5, -0.5)),
    "a curve from a reference": (
        coupled("0.1 0 1 0 0", 'ref="30"'),
        {},
        QUARTER[:1],
        tip_at(0.5, 0.35),
    ),
    "a site": (mjcf(links(SITE)), {}, QUARTER, tip_at(0.5, 0.5)),
    "an unused property": (
        urdf(more='<xacro:property name="a" value="1"/>'),
        {},
        BOTH,
        tip_at(0.5, 0.5),
    ),
    "a namespace": (urdf(head='xmlns="http://www.ros.org"'), {}, BOTH, tip_at(0.5, 0.5)),
    "attach": (ATTACHED, {}, QUARTER, tip_at(0.5, 0.5) + np.array([0, 0, 0.7])),
    "nested includes": (NESTED, {}, QUARTER, tip_at(0.5, 0.5)),
    "a held base": (CART, {"hold": ["drive=2"]}, QUARTER, tip_at(0.5, 0.5) + np.array([2, 0, 0])),
    "a bounded base": (
        CART,
        {"limit": ["drive=-1,1"]},
        [[-1, 1], *QUARTER],
        tip_at(0.5, 0.5) + np.array([0.5, 0, 0]),
    ),
    "a planar base": (
        urdf(more='<link name="world"/>' + joint("floor", "planar", "world", "base")),
        {"limit": ["floor_x=0,1"]},
        [[0, 1], *BOTH],
        tip_at(0.5, 0.5) + np.array([0.5, 0, 0]),
    ),
    "a stuck finger": (
        urdf(
            more='<link name="jaw"/>' + joint("grip", "prismatic", "fore", "jaw", inner="<limit/>")
        ),
        {},
        BOTH,
        tip_at(0.5, 0.5),
    ),
    "a template": (
        TEMPLATE,
        {"packages": ["../far"], "xacro": ["high:=0.9"]},
        [BOTH[0], [-np.pi / 2, 0.9]],
        tip_at(0.5, 0.5),
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", GOOD)
def test_a_file_gives_the_right_joints_and_tip_and_leaves_nothing(
    name, encoding, tmp_path, monkeypatch
):
    files, choices, limits, tip = GOOD[name]
    path = write(tmp_path, files, encoding)
    tool = "a_tool" if files is ATTACHED else "tool"
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    chain = Chain.load(path, tool, Choices(**choices), shapes=True)
    half = np.full(len(limits), 0.5)
    np.testing.assert_allclose(chain.limits, limits, atol=1e-9)
    np.testing.assert_allclose(chain.tips(half[None])[0], tip, atol=1e-9)
    np.testing.assert_allclose(Linkage.of(chain).tips(half[:, None])[:, 0], tip, atol=1e-6)
    coarse = Arm.load(path, tool, Choices(**choices))
    data = mujoco.MjData(scene := coarse.scene())
    data.qpos[:] = coarse.scene_qpos(half)
    mujoco.mj_kinematics(scene, data)
    np.testing.assert_allclose(data.xpos[-1], tip, atol=1e-9)
    assert not list((tmp_path / "elsewhere").iterdir())


LOOP = '<equality><connect body1="fore" anchor="0.3 0 0"/></equality>'
TENDON = '<tendon><fixed name="belt" range="0 1"><joint joint="elbow" coef="1"/></fixed></tendon>'


@pytest.mark.parametrize("domain", ["arm", "reach"])
@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        (urdf('<limit lower="1" upper="-1"/>'), "", "line 4: joint 'elbow' has reversed limits"),
        (mjcf(links(elbow='range="90 -90"')), "", "joint 'elbow' has a range from 90 down to -90"),
        (urdf(soft(2, 3)), "", "line 4: joint 'elbow' has soft limits of 2 to 3"),
        (urdf(""), "", "'elbow' is revolute and has no <limit>"),
        (
            urdf(more=joint("anchor", "fixed", "world", "base")),
            "",
            "line 6: joint 'anchor' has the parent 'world'",
        ),
        (urdf(MIMIC.replace("shoulder", "elbow")), "", "'elbow' follows itself"),
        (urdf(MIMIC.replace("shoulder", "wrist")), "", "mimics 'wrist', which is no joint"),
        (urdf('<limit upper="1,2"/>'), "", "line 4: upper of <limit> must be 1 number"),
        (urdf(head='version="2.0"'), "", "URDF 2.0"),
        (mjcf(links(SITE, fore="tool")), "", "choose body:tool or site:tool"),
        (CART, "", "--hold drive=POSITION, or bound it with --limit drive=LOW,HIGH"),
        (CART, "--limit drive=1,0", "--limit takes NAME=LOW,HIGH"),
        (CART, "--hold wheel", "--hold must name one of drive, shoulder, elbow"),
        (mjcf(links(elbow='type="ball"')), "", "'elbow' is a ball joint"),
        (mjcf(more=LOOP), "", "bound by the connect equality of 'fore'"),
        (mjcf(more=TENDON), "", "bound by the range of tendon 'belt'"),
        (
            NESTED | {"parts/hand.xml": '<mujoco>\n<body size="1"/></mujoco>'},
            "",
            "hand.xml, line 2",
        ),
        ({"a.xml": '<mujoco><include file="a.xml"/></mujoco>'}, "", "included twice"),
        (TEMPLATE, "", "package 'parts' was not found: name its folder with --packages"),
        (urdf(), "--tolerance 0", "--tolerance must be positive"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "",
)
def test_what_cannot_be_honoured_is_named(domain, files, flags, message, tmp_path, cmax_command):
    words = "--robot", write(tmp_path, files), "--tip", "tool", *flags.split()
    code, _, err = cmax_command("run", domain, *words)
    assert (code, err.count("\n")) == (2, 1)
    assert message in err


def test_a_prefix_chooses_between_a_body_and_a_site(tmp_path):
    path = write(tmp_path, mjcf(links(SITE, fore="tool")))
    tips = [
        Chain.load(path, f"{kind}:tool", Choices()).tips(np.zeros((1, 2)))[0, 0]
        for kind in ("body", "site")
    ]
    assert tips == pytest.approx([0.4, 0.7])


@pytest.mark.slow
def test_the_coarse_arm_follows_a_mimic_joint_and_suits_a_small_arm(tmp_path):
    domain = arm.domain(write(tmp_path, urdf(MIMIC)), "tool")
    goals = jax.vmap(domain.make_trial)(np.arange(20, dtype=np.int32)).goal
    expected = [tip_at(angle, -angle) for angle in np.linspace(-1.35, 1.35, 10)]
    assert np.linalg.norm(goals[:, None] - np.array(expected), axis=-1).min(axis=1).max() < 1e-5
    assert ("tolerance 0.1 m" in domain.about, "No collisions" in domain.about) == (True, True)

    small = write(
        tmp_path, urdf().replace('"0.4 0 0"', '"0.08 0 0"').replace('"0.3 0 0"', '"0.08 0 0"')
    )
    shares = []
    for domain in (arm.domain(small, "tool"), arm.domain(small, "tool", tolerance=0.1)):
        trials = jax.vmap(domain.make_trial)(np.arange(200, dtype=np.int32))
        shares.append(jax.vmap(domain.model.is_goal)(trials.goal, trials.start).mean())
    assert shares[0] < 0.15 < 0.4 < shares[1]


@pytest.mark.slow
def test_a_stored_run_knows_included_files_and_keeps_its_tolerance(
    tmp_path, cmax_command, monkeypatch
):
    monkeypatch.setattr(
        "cmax_domains.arm.task.simulator", lambda *_: lambda now, to: now._replace(qpos=to)
    )
    small = {name: text.replace('"0.4 0 0"', '"0.04 0 0"') for name, text in NESTED.items()}
    out, path = tmp_path / "out", write(tmp_path, small)
    words = (
        "run",
        "arm",
        "--robot",
        path,
        "--tip",
        "tool",
        "--seeds",
        1,
        "--expansions",
        1,
        "--out",
        out,
    )
    assert cmax_command(*words)[0] == 0
    record = json.loads((out / "run.json").read_text())
    assert [*record["settings"]["files"]] == ["arm.xml", "hand.xml"]
    write(tmp_path, {"parts/hand.xml": NESTED["parts/hand.xml"].replace("0.3", "0.31")})
    assert "files.hand.xml was" in cmax_command(*words)[2]

    del record["settings"]["files"]
    for name in parsing.defaults_of("arm").keys() - {"robot", "tip", "broken_joint", "healthy"}:
        del record["settings"]["options"][name]
    (out / "run.json").write_text(json.dumps(record))
    code, text, _ = cmax_command(*words)
    assert (code, "tolerance 0.1 m" in text, "1 trials finished earlier" in text) == (0, True, True)


def random_urdf(random, quaternions):
    """A tree. The same draws give the same robot, with its turns written either way."""
    parts, movable = ['<link name="l0"/>'], []
    for n in range(1, 9):
        kind = (
            "revolute"
            if n == 1
            else random.choice(["revolute", "prismatic", "continuous", "fixed"])
        )
        xyz, rpy, axis = random.uniform(-1, 1, (3, 3)) * [[0.3], [3], [1]]
        turn = "quat_xyzw", Rotation.from_euler("xyz", rpy).as_quat()
        name, numbers = turn if quaternions else ("rpy", rpy)
        inner = f'<origin xyz="{words(xyz)}" {name}="{words(numbers)}"/>' * (random.random() < 0.9)
        inner += f'<axis xyz="{words(axis / np.linalg.norm(axis))}"/>' * (random.random() < 0.8)
        low, high = -random.uniform(0.1, 2), random.uniform(0.1, 2)
        if kind != "fixed" and movable and random.random() < 0.25:
            inner += f'<mimic joint="{random.choice(movable)}" multiplier="{low}" offset="{high}"/>'
            low, high = -100, 100
        elif kind != "fixed":
            movable.append(f"j{n}")
        lower = f'lower="{low}"' * (low == -100 or random.random() < 0.8)
        inner += f'<limit {lower} upper="{high}" effort="1" velocity="1"/>'
        parent = n - 1 if n in (2, 8) or random.random() < 0.7 else random.integers(1 - (n == 1), n)
        ends = f'<parent link="l{parent}"/><child link="l{n}"/>'
        parts += [f'<link name="l{n}"/>', f'<joint name="j{n}" type="{kind}">{ends}{inner}</joint>']
    shuffled = "".join(random.permutation(parts))
    return f'<robot name="r" version="1.{int(quaternions)}">{shuffled}</robot>'


def words(numbers):
    return " ".join(map(str, numbers))


@pytest.mark.parametrize("seed", range(40))
def test_random_robots_agree_with_yourdfpy(seed, tmp_path):
    plain, ours = (random_urdf(np.random.default_rng(seed), each) for each in (False, seed % 2))
    other = yourdfpy.URDF.load(write(tmp_path, {"a.urdf": plain}), load_meshes=False)
    chain = Chain.load(write(tmp_path, {"b.urdf": ours}), "l8", Choices())
    for name, limits in zip(chain.names, chain.limits, strict=True):
        found = other.joint_map[name]
        wanted = (found.limit.lower or 0, found.limit.upper)
        if found.type != "continuous":
            assert tuple(limits) == pytest.approx(wanted)
        assert found.mimic is None
    poses = np.random.default_rng(seed).uniform(-2, 2, (5, len(chain.names)))
    for pose, tip, traced in zip(
        poses, chain.tips(poses), Linkage.of(chain).tips(poses.T).T, strict=True
    ):
        other.update_cfg(
            dict.fromkeys(other.actuated_joint_names, 0.0)
            | dict(zip(chain.names, pose, strict=True))
        )
        np.testing.assert_allclose(tip, other.get_transform("l8")[:3, 3], atol=1e-9)
        np.testing.assert_allclose(traced, tip, atol=2e-5)
