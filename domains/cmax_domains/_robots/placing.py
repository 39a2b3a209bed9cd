"""Where an MJCF puts what the arm does not plan: by its first keyframe, and by welds to the arm."""

from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from cmax_domains._robots.description import FREE, Description

_WELD = mujoco.mjtEq.mjEQ_WELD
_NOT_A_SKELETON = "actuators sensors pairs tendons flexes tuples geoms meshes hfields".split()
_COPY = "\t"
"""Goes before the names in a copy of a body, for as long as the original is there too."""


def skeleton(spec: mujoco.MjSpec) -> mujoco.MjModel:
    """The bodies, joints, welds and keyframes alone, in the units that only compiling gives."""
    spec = spec.copy()
    for equality in spec.equalities:
        if equality.type != _WELD or not equality.active:
            spec.delete(equality)
    for kind in _NOT_A_SKELETON:
        for element in getattr(spec, kind):
            spec.delete(element)
    for key in spec.keys:
        key.ctrl, key.act, key.qvel = [], [], []
    for joint in spec.joints:
        joint.limited = mujoco.mjtLimited.mjLIMITED_FALSE
    return spec.compile()


def read_keyframe(described: Description, model: mujoco.MjModel) -> None:
    """Notes the positions of the first keyframe, and puts the mocap bodies where it has them."""
    key, ends = model.key(0), [*model.jnt_qposadr[1:], model.nq]
    for number, (first, end) in enumerate(zip(model.jnt_qposadr, ends, strict=False)):
        described.posture[model.joint(number).name] = key.qpos[first:end].copy()
    for number in np.flatnonzero(model.body_mocapid >= 0).tolist():
        row = model.body_mocapid[number]
        pose = _pose(key.mpos.reshape(-1, 3)[row], key.mquat.reshape(-1, 4)[row])
        _put(described.spec.body(model.body(number).name), described.spec.worldbody, pose)


def carry_loads(described: Description, model: mujoco.MjModel) -> set[frozenset[str]]:
    """Makes each free body that is welded to a link a part of that link.

    Returns the pairs of bodies whose welds need no further thought.
    """
    carried = set()
    hosts: dict[int, int] = {}  # a free body, to the root of the tree that now has it
    welds = [_weld(model, number) for number in range(model.neq)]
    sides = [side for a, b, pose in welds for side in ((a, b, pose), (b, a, pose.inv()))]
    for holder, load, pose in sides * len(welds):  # a load may hang on another
        root, tree = model.body_rootid[[load, holder]]
        loose = model.body_weldid[load] == root and _is_free(model, root)
        on_arm = tree in hosts or (model.body_weldid[holder] and not _is_free(model, holder))
        if loose and on_arm and root not in hosts and root != hosts.get(tree, tree):
            hosts[root] = hosts.get(tree, tree)
            names = model.body(holder).name, model.body(load).name
            _move(described.spec, model.body(root).name, names[0], pose * _root_from(model, load))
            described.ignored.append(f"{names[1]!r} is welded to {names[0]!r}, and moves with it")
            carried.add(frozenset(names))
    return carried


def _is_free(model: mujoco.MjModel, body: int) -> bool:
    """Whether the nearest joint above it is a free one."""
    return FREE in model.jnt_type[model.jnt_bodyid == model.body_weldid[body]]


def _weld(model: mujoco.MjModel, number: int) -> tuple[int, int, RigidTransform]:
    """Its two bodies, and the pose of the second in the frame of the first."""
    ends = [int(model.eq_obj1id[number]), int(model.eq_obj2id[number])]
    if model.eq_objtype[number] == mujoco.mjtObj.mjOBJ_SITE:
        first, second = (_pose(model.site_pos[end], model.site_quat[end]) for end in ends)
        ends = model.site_bodyid[ends].tolist()
    else:
        data = model.eq_data[number]
        first, second = _pose(data[3:6], data[6:10]), RigidTransform.from_translation(data[:3])
    return ends[0], ends[1], first * second.inv()


def _root_from(model: mujoco.MjModel, body: int) -> RigidTransform:
    """The pose of a tree's root in the frame of a body that is fixed to it."""
    pose = RigidTransform.identity()
    while model.body_parentid[body]:
        pose = _pose(model.body_pos[body], model.body_quat[body]) * pose
        body = model.body_parentid[body]
    return pose.inv()


def _move(spec: mujoco.MjSpec, name: str, holder: str, pose: RigidTransform) -> None:
    """Takes a body's free joint away, and gives it another parent."""
    original = spec.body(name)
    spec.delete(original.joints[0])
    spec.copy_during_attach = True
    copy = spec.body(holder).add_frame().attach_body(original, _COPY, "")
    spec.delete(original)
    for element in (*spec.bodies, *spec.joints, *spec.sites, *spec.geoms):
        element.name = element.name.removeprefix(_COPY)
    _put(copy, spec.body(holder), pose)


def _put(body: Any, parent: Any, pose: RigidTransform) -> None:
    body.set_frame(parent.add_frame())
    body.pos, body.quat = pose.translation, pose.rotation.as_quat(scalar_first=True)
    body.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT


def _pose(position: np.ndarray, quaternion: np.ndarray) -> RigidTransform:
    return RigidTransform.from_components(
        position.copy(), Rotation.from_quat(quaternion, scalar_first=True)
    )
