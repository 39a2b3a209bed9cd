"""The joints that move a tip: which are planned, which follow, and which are held."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from numpy.polynomial import Polynomial

from cmax_domains._robots.description import BALL, FREE, HINGE, SLIDE, Description
from cmax_domains._robots.reader import Choices, read
from cmax_domains._robots.roles import Roles

MAX_JOINTS = 32


@dataclasses.dataclass(frozen=True)
class Chain:
    """A robot, and the part of it that leads to the tip. Numbers are those of `model`."""

    described: Description
    model: mujoco.MjModel
    bodies: list[int]  # from the world outwards
    tip: np.ndarray  # in the last of them
    joints: list[int]  # the planned ones
    limits: np.ndarray  # [joints, 2]; infinite for a hinge that has none
    hard_limits: np.ndarray  # the same, without a URDF's soft limits
    moving: dict[int, tuple[int, Polynomial]]  # each joint that moves, from which planned one
    rest: np.ndarray  # a qpos with the other joints where they are held
    notes: list[str]

    @staticmethod
    def load(path: Path, tip: str | None, choices: Choices, shapes: bool = False) -> "Chain":
        """The chain in a file, or an error that names what cannot be honoured."""
        described, model = read(path, choices, shapes)
        body, point = find_point(model, "tip", tip, path)
        bodies = ancestry(model, body)
        roles = Roles(described, model, choices)
        on_chain = [int(joint) for joint in np.flatnonzero(np.isin(model.jnt_bodyid, bodies))]
        sources = {joint: roles.source(joint) for joint in on_chain}
        joints = [*dict.fromkeys(leader for leader, _ in sources.values() if leader is not None)]
        joints.sort(
            key=lambda joint: on_chain.index(joint) if joint in on_chain else _first(sources, joint)
        )
        if not 1 <= len(joints) <= MAX_JOINTS:
            raise ValueError(
                f"tip has {len(joints)} joints before it; an arm has 1 to {MAX_JOINTS}"
            )
        limits = np.array([roles.range_of(joint, sources) for joint in joints])
        mechanical = Roles(described, model, choices, soft=False)
        hard_limits = np.array([mechanical.range_of(joint, sources) for joint in joints])
        rest, moving = resting(described, model, roles, joints), {}
        for joint in np.flatnonzero(np.isin(model.jnt_type, (HINGE, SLIDE))).tolist():
            leader, position = roles.source(joint, strict=False)
            if leader in joints:
                moving[joint] = joints.index(leader), position
        _refuse_ties(described, model, {*moving} & {*on_chain, *joints})
        return Chain(
            described, model, bodies, point, joints, limits, hard_limits, moving, rest, roles.notes
        )

    @property
    def names(self) -> list[str]:
        """Of the planned joints, from the base outwards."""
        return [self.model.joint(joint).name for joint in self.joints]

    @property
    def slides(self) -> np.ndarray:
        """Which of the planned joints are in metres."""
        return self.model.jnt_type[self.joints] == SLIDE

    @property
    def reference(self) -> np.ndarray:
        """The planned joints at rest."""
        return self.rest[self.model.jnt_qposadr[self.joints]]

    @property
    def periodic(self) -> np.ndarray:
        """Which planned joints leave the robot as it was after a full turn, followers included."""
        periodic = ~self.slides
        for joint, (number, position) in self.moving.items():
            rates = np.append(position.trim().coef[1:], 0)
            whole = self.model.jnt_type[joint] == HINGE and rates[0] == round(rates[0])
            periodic[number] &= (whole or not rates[0]) and not rates[1:].any()
        return periodic

    @property
    def endless(self) -> np.ndarray:
        """Which planned joints are angles modulo 2π: the periodic ones that have no limits."""
        return self.periodic & np.isinf(self.limits).all(axis=1)

    @property
    def speeds(self) -> np.ndarray:
        """How fast each planned joint may go for its own sake and its followers', or infinity."""
        speeds = np.full(len(self.joints), np.inf)
        for joint, (number, position) in self.moving.items():
            rate = np.abs(position.deriv()(np.linspace(*self.one_turn[number]))).max()
            if rate and (top := self.described.speeds.get(self.model.joint(joint).name)):
                speeds[number] = min(speeds[number], top / rate)
        return speeds

    @property
    def one_turn(self) -> np.ndarray:
        """The limits, with a hinge's cut to the full turn in their middle."""
        low, high = self.limits.T
        low = np.where(np.isfinite(low), low, np.minimum(-math.pi, high - 2 * math.pi))
        high = np.where(np.isfinite(high), high, np.maximum(math.pi, low + 2 * math.pi))
        excess = np.where(self.slides, 0, np.maximum(0, high - low - 2 * math.pi))
        return np.column_stack([low + excess / 2, high - excess / 2])

    @property
    def held(self) -> list[int]:
        """The hinges and slides that stay where they are, before the tip or anywhere else."""
        simple = np.flatnonzero(np.isin(self.model.jnt_type, (HINGE, SLIDE))).tolist()
        return [joint for joint in simple if joint not in self.moving]

    def joint_number(self, name: str) -> int:
        """A joint's place in a state."""
        if name not in self.names:
            raise ValueError(f"broken_joint must be one of {', '.join(self.names)}; got {name!r}")
        return self.names.index(name)

    def qpos(self, state: np.ndarray) -> np.ndarray:
        """The positions of all the joints, given the planned ones along the last axis."""
        qpos = np.tile(self.rest, (*np.shape(state)[:-1], 1))
        for joint, (number, position) in self.moving.items():
            qpos[..., self.model.jnt_qposadr[joint]] = position(np.asarray(state)[..., number])
        return qpos

    def content(self) -> tuple[Any, ...]:
        """All that tells it from another chain, whichever files it came from."""
        moving = [(joint, number, shape.coef) for joint, (number, shape) in self.moving.items()]
        return (
            compiled_bytes(self.model),
            self.bodies,
            self.tip,
            self.joints,
            self.limits,
            moving,
            self.rest,
            sorted(map(sorted, self.described.excluded)),
        )

    def place(self, data: mujoco.MjData, state: np.ndarray) -> np.ndarray:
        """Puts the robot into a pose, and returns its tip."""
        return self._tip_at(data, self.qpos(state))

    def _tip_at(self, data: mujoco.MjData, qpos: np.ndarray) -> np.ndarray:
        data.qpos[:] = qpos
        mujoco.mj_kinematics(self.model, data)
        return data.xpos[self.bodies[-1]] + data.xmat[self.bodies[-1]].reshape(3, 3) @ self.tip

    def tips(self, states: np.ndarray) -> np.ndarray:
        """`[n, joints] -> [n, 3]`, from MuJoCo."""
        data = self.at_rest()
        return np.array([self._tip_at(data, qpos) for qpos in self.qpos(states)]).reshape(-1, 3)

    def tip_poses(self, states: np.ndarray) -> np.ndarray:
        """`[n, joints] -> [n, 3, 4]`: the rotation of the tip's body, and the tip."""
        data, found = self.at_rest(), np.zeros((len(states), 3, 4))
        for pose, qpos in zip(found, self.qpos(states), strict=True):
            pose[:, 3] = self._tip_at(data, qpos)
            pose[:, :3] = data.xmat[self.bodies[-1]].reshape(3, 3)
        return found

    def at_rest(self) -> mujoco.MjData:
        """Where everything is at `rest`."""
        data = mujoco.MjData(self.model)
        data.qpos[:] = self.rest
        mujoco.mj_kinematics(self.model, data)
        return data


def resting(
    described: Description, model: mujoco.MjModel, roles: Roles, planned: list[int]
) -> np.ndarray:
    """A qpos with the planned joints at their reference, and the others where they are held."""
    rest = model.qpos0.copy()
    for joint in np.flatnonzero(np.isin(model.jnt_type, (BALL, FREE))).tolist():
        pose = described.posture.get(model.joint(joint).name, np.zeros(0))
        rest[model.jnt_qposadr[joint] :][: len(pose)] = pose
    for joint in np.flatnonzero(np.isin(model.jnt_type, (HINGE, SLIDE))).tolist():
        leader, position = roles.source(joint, strict=False)
        rest[model.jnt_qposadr[joint]] = position(
            0 if leader is None else roles.resting(leader, planned=leader in planned)
        )
    return rest


def compiled_bytes(model: mujoco.MjModel) -> np.ndarray:
    """All of a model."""
    compiled = np.empty(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, compiled)
    return compiled


def ancestry(model: mujoco.MjModel, body: int) -> list[int]:
    """The bodies from the world, which is left out, to this one."""
    bodies = []
    while body:
        bodies.append(body)
        body = int(model.body_parentid[body])
    return bodies[::-1]


def find_point(
    model: mujoco.MjModel, flag: str, name: str | None, path: Path
) -> tuple[int, np.ndarray]:
    """The body, and the point in it, that the name of a body or of a site stands for."""
    bodies = {model.body(n).name: (n, np.zeros(3)) for n in range(1, model.nbody)}
    sites = {
        model.site(n).name: (int(model.site_bodyid[n]), model.site_pos[n])
        for n in range(model.nsite)
    }
    named = {f"body:{k}": v for k, v in bodies.items()} | {f"site:{k}": v for k, v in sites.items()}
    body, site = bodies.get(name or None), sites.get(name or None)
    if body and site and (body[0] != site[0] or site[1].any()):
        raise ValueError(
            f"{flag} {name!r} is ambiguous in {path}, which has a body and a site of that name: "
            f"choose body:{name} or site:{name}"
        )
    if found := body or site or named.get(name or ""):
        return found
    valid = ", ".join(filter(None, bodies | sites))
    raise ValueError(
        f"{flag} must name a body or a site of {path}, got {name!r}; choose from {valid}"
    )


def _first(sources: dict[int, tuple[int | None, Polynomial]], leader: int) -> int:
    """A leader off the chain takes the place of its first follower."""
    return [source[0] for source in sources.values()].index(leader)


def _refuse_ties(described: Description, model: mujoco.MjModel, moved: set[int]) -> None:
    for tie in described.ties:
        paths = [{*ancestry(model, model.body(name).id)} for name in tie.bodies]
        between = set.union(*paths) - set.intersection(*paths) if paths else set()
        for joint in map(model.joint, sorted(moved)):
            if joint.name in tie.joints or joint.bodyid[0] in between:
                raise ValueError(
                    f"{described.path}: joint {joint.name!r} is bound by {tie.what}, which cannot "
                    "be honoured: describe it as an equality of joints, or use --hold"
                )
