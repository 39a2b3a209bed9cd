"""Every end link of every URDF of `example-robot-data`, beside Pinocchio. `make robots` runs it."""

import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from cmax_domains._robots.chain import Chain
from cmax_domains._robots.reader import Choices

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
                ours = chain.hard_limits[chain.names.index(name)]
                np.testing.assert_allclose(ours, limits, atol=1e-3)
        pinocchio.framesForwardKinematics(model, data, q)
        expected = data.oMf[model.getFrameId(tip, pinocchio.BODY)].translation
        assert np.linalg.norm(chain.tips(pose[None])[0] - expected) < 1e-4, tip
    print(
        f"{len(tips) - len(refusals)} agree;",
        *{text[-150:] for text in refusals if CAUSES[0] not in text},
    )
    assert [text for text in refusals if not any(cause in text for cause in CAUSES)] == []
