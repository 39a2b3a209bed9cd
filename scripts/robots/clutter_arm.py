"""An arm among the objects of a MoveIt scene, in native MuJoCo, for `cmax drive motion`.

It uses nothing of the library, so it can judge it. A move is tested every 0.01 rad on the convex
hulls of the collision meshes. It stops at its first touch of a hidden object, and backs off. To
touch anything else is a crash. Scenes may have boxes, cylinders and spheres.
"""

import argparse
import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import mujoco
import numpy as np
import yaml
from serve import MoveFailed, serve

STEP, BACK_OFF, NOISE = 0.01, 0.15, 0.01
"""In radians, radians, and metres along each axis."""


def read_yaml(path: Path) -> Any:
    """As quickly as this installation can."""
    return yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


@functools.cache
def robot_spec(urdf: Path, srdf: Path) -> mujoco.MjSpec:
    """Every pair of links collides, except those that the SRDF disables."""
    root = ElementTree.parse(urdf).getroot()
    for link in root.iter("link"):
        for element in [*link.findall("visual"), *link.findall("inertial")]:
            link.remove(element)
    for mesh in root.iter("mesh"):
        parts = Path(re.sub(r"^package://", "", mesh.attrib["filename"])).parts
        places = (urdf.absolute().parent.joinpath(*parts[n:]) for n in range(len(parts)))
        mesh.set("filename", str(next(place for place in places if place.is_file())))
    compiler = 'fusestatic="false" strippath="false" boundmass="0.1" boundinertia="0.001"'
    root.append(ElementTree.fromstring(f"<mujoco><compiler {compiler}/></mujoco>"))
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, "unicode"))
    spec.option.disableflags |= mujoco.mjtDisableBit.mjDSBL_FILTERPARENT
    for pair in ElementTree.parse(srdf).getroot().iter("disable_collisions"):
        links = pair.attrib["link1"], pair.attrib["link2"]
        if all(spec.body(link) for link in links):
            spec.add_exclude(bodyname1=links[0], bodyname2=links[1])
    return spec


class Clutter:
    """One problem, whose request has a joint goal."""

    def __init__(self, urdf: Path, srdf: Path, scene: Path, hide: float = 0.0) -> None:
        spec = robot_spec(urdf, srdf).copy()
        for number, thing in enumerate(read_yaml(scene)["world"]["collision_objects"]):
            hidden = math.floor((number + 1) * hide) > math.floor(number * hide)
            for shape, pose in zip(thing["primitives"], thing["primitive_poses"], strict=True):
                sizes, kind = np.array(shape["dimensions"], float), shape["type"]
                halves = {"box": sizes / 2, "cylinder": [sizes[-1], sizes[0] / 2, 0]}
                spec.worldbody.add_geom(
                    type=getattr(mujoco.mjtGeom, f"mjGEOM_{kind.upper()}"),
                    size=halves.get(kind, [sizes[0], 0, 0]),
                    pos=pose["position"],
                    quat=np.roll(pose["orientation"], 1),
                    group=5 * hidden,
                )
        self.model = model = spec.compile()
        self.data = mujoco.MjData(model)
        request = read_yaml(scene.with_name(scene.name.replace("scene", "request")))
        state = request["start_state"]["joint_state"]
        start = dict(zip(state["name"], state["position"], strict=True))
        self.data.qpos[:] = [start.get(model.joint(n).name, 0) for n in range(model.njnt)]
        goal = {
            c["joint_name"]: c["position"]
            for c in request["goal_constraints"][0]["joint_constraints"]
        }
        self.joints = np.array(sorted(model.joint(name).id for name in goal))
        self.names = [model.joint(joint).name for joint in self.joints]
        self.start, self.goal = self.data.qpos[self.joints], np.array([goal[n] for n in self.names])

    def touches(self, pose: Any) -> bool:
        """Whether anything does, in this pose."""
        self.data.qpos[self.joints] = pose
        mujoco.mj_kinematics(self.model, self.data)
        mujoco.mj_collision(self.model, self.data)
        return self.data.ncon > 0

    def first_touch(self, start: np.ndarray, end: np.ndarray) -> float | None:
        """The share of a straight move at which it is."""
        shares = np.linspace(0, 1, 1 + math.ceil(np.linalg.norm(end - start) / STEP))
        return next((s for s in shares if self.touches(start + s * (end - start))), None)

    def link_pose(self, link: str, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its position, and its quaternion as x, y, z, w."""
        self.touches(pose)
        return self.data.body(link).xpos.copy(), np.roll(self.data.body(link).xquat, -1)


class ClutterArm:
    """Each run that the driver starts has the next problem, until there are no more."""

    wants_targets = True

    def __init__(
        self, urdf: Path, srdf: Path, scenes: Sequence[Path], hide: float, numb: bool
    ) -> None:
        self._problems: Iterator[Clutter] = (Clutter(urdf, srdf, scene, hide) for scene in scenes)
        self._numb = numb

    def start_run(self, limits: Mapping[str, Any]) -> None:
        """Puts the arm at its start."""
        if problem := next(self._problems, None):
            self._problem, self._pose = problem, problem.start
            self._random = np.random.default_rng(0)

    def observe(self) -> dict[str, float]:
        """The planned joints by name."""
        return dict(zip(self._problem.names, self._pose.tolist(), strict=True))

    def move(self, action: int, target: Mapping[str, float]) -> dict[str, Any] | None:
        """Returns the link and the point of a touch, unless it is numb."""
        problem, start = self._problem, self._pose
        model, end = problem.model, np.array([target[name] for name in problem.names])
        if (share := problem.first_touch(start, end)) is None:
            self._pose = end
            return None
        contacts = problem.data.contact
        if not (model.geom_group[contacts.geom] == 5).any(axis=1).all():
            raise MoveFailed
        self._pose = start + max(0, share - BACK_OFF / np.linalg.norm(end - start)) * (end - start)
        deepest = contacts[contacts.dist.argmin()]
        link = model.body(model.geom_bodyid[deepest.geom].max()).name
        point = self._random.normal(deepest.pos, NOISE).tolist()
        return None if self._numb else {"link": link, "point": point}

    def stop(self) -> None:
        """It is at rest between moves."""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urdf", type=Path)
    parser.add_argument("srdf", type=Path)
    parser.add_argument("scenes", type=Path, nargs="+", help="each with its request beside it")
    parser.add_argument("--hide", type=float, default=0.0, help="as for `cmax drive motion`")
    parser.add_argument("--numb", action="store_true", help="say nothing of a touch")
    flags = parser.parse_args()
    serve(lambda: ClutterArm(**vars(flags)))
