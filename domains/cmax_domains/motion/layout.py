"""The state of a planning scene, which MoveIt's messages change one after another.

Poses are in the *planning frame*: the parent of a virtual joint that moves, or else the root link.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import RigidTransform

from cmax_domains.motion.entries import Entry
from cmax_domains.motion.messages import resembled
from cmax_domains.motion.objects import CollisionObject
from cmax_domains.motion.scenes import RobotState, Scene
from cmax_domains.motion.shapes import Shape
from cmax_domains.motion.skeleton import Posture, Skeleton
from cmax_domains.motion.yaml_files import MAX_NAMES

_USUAL_FRAMES = "world", "map", "odom", "odom_combined"
"""Each is taken for the planning frame, unless the robot or the scene gives it another meaning."""

Frames = Callable[[Entry], RigidTransform]
"""Gives the pose of the frame that a message's header names."""


class Thing(NamedTuple):
    """An object. `frame` is in the planning frame or, if a link carries it, in that link's."""

    name: str
    shapes: list[Shape]
    pose: RigidTransform  # like the shapes, it is given in `frame`
    frame: RigidTransform
    carrier: str = ""
    touches: frozenset[str] = frozenset()  # other links that it may touch


@dataclasses.dataclass
class Layout:
    """Objects, frames and paddings, and which pairs of links and objects may touch."""

    robot: Skeleton
    things: list[Thing] = dataclasses.field(default_factory=list)
    carried: list[Thing] = dataclasses.field(default_factory=list)
    fixed_frames: dict[str, RigidTransform] = dataclasses.field(default_factory=dict)
    padding: dict[str, float] = dataclasses.field(default_factory=dict)
    pairs: dict[frozenset[str], bool] = dataclasses.field(default_factory=dict)
    defaults: dict[str, bool] = dataclasses.field(default_factory=dict)
    in_matrix: set[str] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        for _, frame in self.robot.described.semantics.virtual_joints.values():
            self.fixed_frames[frame] = RigidTransform.identity()

    def allows(self, a: str, b: str, links: list[str]) -> bool | None:
        """Whether two may touch, by the scene's matrix or else the SRDF. None if neither says.

        `links` has those of the two that are links, since an object may have a link's name.
        """
        described = self.robot.described
        if (pair := frozenset((a, b))) in self.pairs:
            return self.pairs[pair]
        if len(links) == 2 and pair in described.excluded:
            return True
        if pair in described.semantics.checked_pairs:
            return False
        unchecked = (described.semantics.unchecked_links & {*links}) - self.in_matrix
        said = [self.defaults.get(n, True) for n in pair if n in self.defaults or n in unchecked]
        return all(said) if said else None

    def frames(self, posture: Posture) -> Frames:
        """While the robot stands like this."""
        named = self._named_frames(posture)
        return lambda message: named(message["header"]["frame_id"])

    def apply(self, scene: Scene, posture: Posture, is_diff: bool) -> None:
        """Objects that are given in a link's frame stay where that link is in `posture`."""
        self._add_frames(scene, posture)
        for each in scene.entry["link_padding"].items():
            padding = each["padding"].number() if "padding" in each else 0.0
            self.padding[self._link(each["link_name"])] = max(0.0, padding)
        for each in scene.entry["link_scale"].items():
            self._link(each["link_name"])
        objects = {thing.name for thing in self.things + self.carried}
        objects |= {thing.name for thing in scene.things + [t for _, t in scene.robot.attached]}
        self._read_matrix(scene.entry["allowed_collision_matrix"], objects)
        if is_diff:  # so an object may be let go of, and then moved
            self.attach(scene.robot, posture, leaves_in_world=True)
        frames = self.frames(posture)
        for thing in scene.things:
            self._change(thing, frames, is_diff)
        if not is_diff:
            self.attach(scene.robot, posture, leaves_in_world=True)

    def start_from(self, state: RobotState, posture: Posture) -> None:
        """A start state that is no diff lists all that the robot carries."""
        message = state.entry
        is_set = state.joints or message["multi_dof_joint_state"]["joint_names"]
        # Files written by hand leave out both keys, and do not mean to drop a load.
        is_diff = message["is_diff"].flag("attached_collision_objects" not in message)
        if is_set and not is_diff:
            listed = {thing.name for _, thing in state.attached}
            if dropped := {thing.name for thing in self.carried} - listed:
                message.warn(
                    f"it is no diff, and does not list {', '.join(sorted(dropped))}, so as in "
                    "MoveIt the robot no longer carries that. Set `is_diff: true` to keep it"
                )
            self.carried = [thing for thing in self.carried if thing.name in listed]
        self.attach(state, posture, leaves_in_world=False)

    def attach(self, state: RobotState, posture: Posture, leaves_in_world: bool) -> None:
        """Takes up a state's attached objects, or lets go of them."""
        named, frames = self._named_frames(posture), self.frames(posture)
        if state.entry["multi_dof_joint_state"]["transforms"]:
            self._check_planning_frame(state.entry["multi_dof_joint_state"], named)

        def in_world(thing: Thing) -> Thing:
            link = posture.base * self.robot.link_poses(posture)(thing.carrier)
            return Thing(thing.name, thing.shapes, thing.pose, link * thing.frame)

        for message, given in state.attached:
            if given.operation == "remove":
                link = message["link_name"] and self._link(message["link_name"])
                gone = self._matching(self.carried, given, "attached object")
                gone = [thing for thing in gone if not link or thing.carrier == link]
                self.carried = _without(self.carried, gone)
                self.things += [in_world(thing) for thing in gone] if leaves_in_world else []
                continue
            if given.operation == "move":
                raise given.entry["operation"].error("an attached object cannot be moved")
            link = self._link(message["link_name"])
            to_link = self.robot.link_poses(posture)(link).inv() * posture.base.inv()
            if not given.shapes:
                held = [in_world(thing) for thing in self.carried]
                taken = self._matching(self.things + held, given, "shape here, and no object")
                taken = [thing._replace(frame=to_link * thing.frame) for thing in taken]
            elif given.entry["header"]["frame_id"].text().lstrip("/") in ("", link):
                taken = [Thing(given.name, given.shapes, given.pose, RigidTransform.identity())]
            else:
                taken = [Thing(given.name, given.shapes, given.pose, to_link * frames(given.entry))]
            if any(shape.endless for thing in taken for shape in thing.shapes):
                raise given.entry.error("a plane has no end, so it cannot be attached")
            names = [*self.robot.links, *(thing.name for thing in self.things + self.carried)]
            touches = {
                each.one_of(names, "link") for each in message["touch_links"].items() if each
            }
            self.things = [thing for thing in self.things if thing.name != given.name]
            if given.operation == "add":
                self.carried = [thing for thing in self.carried if thing.name != given.name]
            self.carried += [t._replace(carrier=link, touches=frozenset(touches)) for t in taken]

    def _change(self, given: CollisionObject, frames: Frames, is_diff: bool) -> None:
        if given.operation == "remove":
            self.things = _without(self.things, self._matching(self.things, given, "object"))
        elif given.operation == "move":
            first = self._matching(self.things, given, "object")[0]
            motion = frames(given.entry) * given.pose * (first.frame * first.pose).inv()
            self.things = [
                thing._replace(frame=motion * thing.frame) if thing.name == given.name else thing
                for thing in self.things
            ]
        elif not given.shapes:
            raise given.entry.error(f"object {given.name!r} has no primitives, meshes or planes")
        else:
            others = [thing for thing in self.things if thing.name != given.name]
            if given.operation == "add" and is_diff:
                self.things = others
            elif given.operation == "add" and len(others) < len(self.things):
                given.entry["id"].warn(
                    f"{given.name!r} is repeated. Both are kept, but MoveIt keeps only the last"
                )
            self.things.append(Thing(given.name, given.shapes, given.pose, frames(given.entry)))

    def _matching(self, things: list[Thing], given: CollisionObject, kind: str) -> list[Thing]:
        """Those with its id. To remove without an id is to remove all."""
        if given.name:
            given.entry["id"].one_of((thing.name for thing in things), kind)
        return [thing for thing in things if given.name in ("", thing.name)]

    def _link(self, name: Entry) -> str:
        return name.one_of(self.robot.links, "link")

    def _named_frames(self, posture: Posture) -> Frames:
        """As `frames`, but from the name itself. Robowflex leaves out the name `world`."""
        links = self.robot.link_poses(posture)

        def named(written: Entry) -> RigidTransform:
            known = [*self.robot.links, *self.fixed_frames, *_USUAL_FRAMES]
            name = written.one_of(known, "link or fixed frame", _frame_name(written))
            if self.robot.links.get(name):
                return posture.base * links(name)
            return (
                self.fixed_frames[name] if name in self.fixed_frames else RigidTransform.identity()
            )

        return named

    def _add_frames(self, scene: Scene, posture: Posture) -> None:
        """MoveIt names the new frame in the header, and the planning frame as the child."""
        written = scene.entry["fixed_frame_transforms"].items()
        if len(written) > MAX_NAMES:
            raise written[-1].error(f"there are more than the limit of {MAX_NAMES} fixed frames")
        ends = [
            (_frame_name(e["header"]["frame_id"]), _frame_name(e["child_frame_id"]))
            for e in written
        ]
        virtual = self.robot.described.semantics.virtual_joints.values()
        jointed = {child for _, child in self.robot.described.urdf_joints.values()}
        # Without an SRDF, the planning frame is known by the transform from it to itself.
        planning = {new for new, child in ends if new == child}
        planning |= {frame for kind, frame in virtual if kind != "fixed"}
        if base := scene.robot.entry["multi_dof_joint_state"]["header"]["frame_id"]:
            planning |= set() if virtual else {_frame_name(base)} - {new for new, _ in ends}
        self.fixed_frames |= dict.fromkeys(planning, RigidTransform.identity())
        named = self._named_frames(posture)
        for each, (new, child) in zip(written, ends, strict=True):
            pose, known = each["transform"].pose(), {*self.robot.links, *self.fixed_frames}
            if child not in {*known, *_USUAL_FRAMES} and new in {*known, *_USUAL_FRAMES}:
                each.warn(
                    f"this is read as the pose of {child!r} in {new!r}, but MoveIt ignores it. "
                    f"There, {child!r} goes in the header and {new!r} is the child_frame_id"
                )
                self.fixed_frames[child] = named(each["header"]["frame_id"]) * pose
            elif new not in planning and not self.robot.links.get(new) and child not in jointed:
                self.fixed_frames[new] = named(each["child_frame_id"]) * pose
            elif not _is_identity(pose):
                raise each.error(
                    f"MoveIt cannot place {new!r} in {child!r}: the header must name a new frame, "
                    "and child_frame_id the planning frame"
                )

    def _check_planning_frame(self, message: Entry, named: Frames) -> None:
        frame = message["header"]["frame_id"]
        if frame and _frame_name(frame) in self.fixed_frames and not _is_identity(named(frame)):
            raise frame.error("the transforms of joints must be given in the planning frame")
        if frame and not self.robot.described.semantics.virtual_joints:
            self.fixed_frames.setdefault(_frame_name(frame), RigidTransform.identity())
        named(frame)

    def _read_matrix(self, matrix: Entry, objects: set[str]) -> None:
        """One that names anything replaces the earlier one. MoveIt reads only its upper half."""
        rows = matrix.paired("entry_names", "entry_values")
        defaults = matrix.paired("default_entry_names", "default_entry_values")
        if max(len(rows), len(defaults)) > MAX_NAMES:
            raise matrix.error(f"it has more than the limit of {MAX_NAMES} names")
        names = [name.text() for name, _ in rows]
        if rows:
            self.pairs, self.defaults, self.in_matrix = {}, {}, {*names}
        for number, (_, row) in enumerate(rows):
            cells = (row["enabled"] if isinstance(row.value, dict) else row).items()
            if len(cells) != len(rows):
                raise row.error(f"it has {len(cells)} entries for {len(rows)} names")
            for other, cell in zip(names[number:], cells[number:], strict=True):
                self.pairs[frozenset((names[number], other))] = cell.flag()
        self.defaults |= {name.text(): allowed.flag() for name, allowed in defaults}
        # MoveIt keeps the names of objects that are gone, so only a near miss of a link is a slip.
        named = {name.text() for name, _ in rows + defaults}
        for name, _ in rows + defaults:
            is_known = name.text() in self.robot.links or name.text() in objects
            if not is_known and (meant := resembled(name.text(), self.robot.links.keys() - named)):
                raise name.error(f"there is no link {name.text()!r}. Did you mean {meant!r}?")


def _frame_name(written: Entry) -> str:
    return written.text().lstrip("/") or "world"


def _is_identity(pose: RigidTransform) -> bool:
    return np.allclose(pose.as_matrix(), np.eye(4), atol=1e-9)


def _without(things: list[Thing], gone: list[Thing]) -> list[Thing]:
    return [thing for thing in things if not any(thing is other for other in gone)]
