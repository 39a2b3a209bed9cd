"""Reads a model and a world, and checks that they describe the same robot."""

import copy
from pathlib import Path

import mujoco
import numpy as np

from cmax_domains._robots import documents, mjcf
from cmax_domains.scene.servos import actuator_name


def read_scene(path: Path) -> tuple[mujoco.MjModel, list[Path]]:
    """The compiled scene, and the other files that it has."""
    root = documents.read(path)
    if root.tag != "mujoco":
        raise ValueError(f"{path}: expected <mujoco> (MJCF), found <{root.tag}>")
    spec, files, missing = mjcf.load(root, path, True, {})
    if missing:
        raise ValueError(f"{path}: there is no mesh file {missing[0]!r}")
    # MuJoCo would put a scene that blows up back at its start, which looks like a move.
    spec.option.disableflags |= mujoco.mjtDisableBit.mjDSBL_AUTORESET
    with mjcf.naming(path):
        return spec.compile(), files


def as_keyed(scene: mujoco.MjModel) -> mujoco.MjModel:
    """With its mocap bodies where the first keyframe has them, so that everything agrees on it."""
    if not (scene.nkey and scene.nmocap):
        return scene
    scene, bodies = copy.copy(scene), np.flatnonzero(scene.body_mocapid >= 0)
    turns = scene.key_mquat[0].reshape(-1, 4)[scene.body_mocapid[bodies]]
    scene.body_pos[bodies] = scene.key_mpos[0].reshape(-1, 3)[scene.body_mocapid[bodies]]
    scene.body_quat[bodies] = turns / np.linalg.norm(turns, axis=1, keepdims=True)
    return scene


def first_pose(scene: mujoco.MjModel) -> np.ndarray:
    """The `qpos` of the first keyframe, or else the one in which the file is written."""
    return (scene.key_qpos[0] if scene.nkey else scene.qpos0).copy()


def check_alike(model: mujoco.MjModel, world: mujoco.MjModel) -> None:
    """A state and an action must mean the same in both."""
    for kind, ours, theirs in (
        ("joint", _joints(model), _joints(world)),
        ("actuator", _actuators(model), _actuators(world)),
    ):
        problems = [f"only the model has {kind} {name}" for name in ours if name not in theirs]
        problems += [f"only the world has {kind} {name}" for name in theirs if name not in ours]
        problems += [
            f"{kind} {name} is {ours[name]} in the model and {theirs[name]} in the world"
            for name in ours
            if theirs.get(name, ours[name]) != ours[name]
        ]
        if not problems and list(ours) != list(theirs):
            a, b = next(pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1])
            problems = [f"the model has {kind} {a} where the world has {b}, so their order differs"]
        if problems:
            raise ValueError(f"world must have the model's {kind}s, but {'; '.join(problems[:8])}")


def _joints(scene: mujoco.MjModel) -> dict[str, str]:
    kinds = (mujoco.mjtJoint(kind).name.removeprefix("mjJNT_").lower() for kind in scene.jnt_type)
    return {_joint_name(scene, number): f"a {kind} joint" for number, kind in enumerate(kinds)}


def _joint_name(scene: mujoco.MjModel, number: int) -> str:
    joint = scene.joint(number)
    body = scene.body(joint.bodyid[0])
    place = f"{number - body.jntadr[0]} of body {body.name!r}" if body.name else str(number)
    return repr(joint.name) if joint.name else place


def _actuators(scene: mujoco.MjModel) -> dict[str, str]:
    found = {}
    for number in range(scene.nactuator):
        kind = mujoco.mjtTrn(scene.actuator_trntype[number]).name.removeprefix("mjTRN_").lower()
        target = f"a {kind}"
        if kind == "joint":
            target = f"joint {_joint_name(scene, scene.actuator_trnid[number, 0])}"
        name = actuator_name(scene, number)
        found[repr(name) if name else str(number)] = f"on {target}"
    return found
