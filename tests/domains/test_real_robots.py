"""Every end link of every URDF of `example-robot-data`, beside Pinocchio. `make robots` runs it."""

import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np
import pytest

from cmax_domains._robots.chain import Chain
from cmax_domains._robots.reader import Choices
from tests.replay import deepest_contact

pinocchio = pytest.importorskip("pinocchio")
FILES = sorted(
    Path(sys.prefix).glob("lib/*/site-packages/cmeel.prefix/share/example-robot-data/**/*.urdf")
)
CAUSES = (
    "0 joints before it",
    "has reversed limits",
    "which is no joint",
    "which is no link",
    "has 0 links",
)


def test_there_are_files():
    assert len(FILES) > 50


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_tip_agrees_or_is_refused_with_its_cause(path):
    root = ElementTree.parse(path).getroot()
    joints = {joint.get("name"): joint for joint in root.findall("joint")}
    parents = {joint.find("parent").get("link") for joint in joints.values()}
    model, refusals = None, []
    tips = [link.get("name") for link in root.findall("link") if link.get("name") not in parents]
    for tip in tips or ["none"]:
        try:
            chain = Chain.load(path, tip, Choices())
        except ValueError as error:
            refusals.append(str(error))
            continue
        model = model or pinocchio.buildModelFromUrdf(str(path))
        pose = np.random.default_rng(0).uniform(*chain.one_turn.T)
        given = dict(zip(chain.names, pose, strict=True))
        q = pinocchio.neutral(model)
        data = model.createData()

        def position(name, given=given, model=model):
            if (mimic := joints[name].find("mimic")) is not None and mimic.get("joint") in joints:
                return float(mimic.get("multiplier", 1)) * position(mimic.get("joint")) + float(
                    mimic.get("offset", 0)
                )
            found = model.joints[model.getJointId(name)] if model.existJointName(name) else None
            return given.get(
                name, model.lowerPositionLimit[found.idx_q] if found and found.nq == 1 else 0
            )

        for name, joint in list(zip(model.names, model.joints, strict=True))[1:]:
            if joint.nv == 1:
                at = position(name)
                q[joint.idx_q : joint.idx_q + joint.nq] = (
                    [at] if joint.nq == 1 else [np.cos(at), np.sin(at)]
                )
            if name in given and joint.nq == 1 and not chain.notes:
                limits = (
                    model.lowerPositionLimit[joint.idx_q],
                    model.upperPositionLimit[joint.idx_q],
                )
                np.testing.assert_allclose(chain.limits[chain.names.index(name)], limits, atol=1e-3)
        pinocchio.framesForwardKinematics(model, data, q)
        expected = data.oMf[model.getFrameId(tip, pinocchio.BODY)].translation
        assert np.linalg.norm(chain.tips(pose[None])[0] - expected) < 1e-4, tip
    print(
        f"{len(tips) - len(refusals)} agree;",
        *{text[-150:] for text in refusals if CAUSES[0] not in text},
    )
    assert [text for text in refusals if not any(cause in text for cause in CAUSES)] == []


def replayed_depths(path, chain, trials):
    """With MuJoCo's own reading of the file and of its meshes."""
    text = path.read_text().replace("package://example-robot-data/robots", str(path.parents[2]))
    spec = mujoco.MjSpec.from_string(text)
    spec.strippath, spec.meshdir, spec.compiler.fusestatic = False, str(path.parent), False
    spec.compiler.balanceinertia, spec.compiler.discardvisual = True, True
    model, depths = spec.compile(), []
    fingers = [
        geom for geom in range(model.ngeom) if "finger" in model.body(model.geom_bodyid[geom]).name
    ]
    model.geom_conaffinity[fingers] = 0  # closed, they touch each other
    for trial in trials:
        qposes = np.tile(model.qpos0, (len(trial["states"]), 1))
        qposes[:, [model.joint(name).qposadr[0] for name in chain.names]] = trial["states"]
        depths.append(deepest_contact(model, qposes))
    return np.array(depths)


@pytest.mark.parametrize(
    ("name", "tip"),
    [("panda", "panda_hand_tcp"), ("ur5_robot", "tool0"), ("so101", "gripper_frame_link")],
)
def test_a_real_arm_arrives_and_never_enters_itself(name, tip, cmax_command):
    (path,) = (path for path in FILES if path.stem == name)
    flags = "--hidden", 3, "--seeds", 10, "--first-seed", 1000, "--json", "--record"
    out = cmax_command("run", "reach", "--robot", path, "--tip", tip, *flags)[1]
    trials = json.loads(out)["trials"]
    assert sum(trial["status"] == "goal" for trial in trials) >= 8
    assert replayed_depths(path, Chain.load(path, tip, Choices()), trials).max() == 0
