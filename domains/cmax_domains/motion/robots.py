"""Which joints of a robot's file a request plans, and which link is its tool."""

import dataclasses
import math
from typing import Any

from cmax_domains._robots.chain import Chain, ancestry
from cmax_domains._robots.description import SLIDE, Group
from cmax_domains._robots.reader import assignments
from cmax_domains.motion.assembly import Robot
from cmax_domains.motion.entries import Entry
from cmax_domains.motion.requests import Joints, NamedState, Place
from cmax_domains.motion.scenes import Written, by_name
from cmax_domains.motion.skeleton import Posture, Skeleton

_HELD_PAST_A_LIMIT = {False: 0.1, True: 0.05}
"""In radians for a hinge, and in metres for a slide. MotionBenchMaker's files have up to 0.09."""


@dataclasses.dataclass(frozen=True, eq=False)
class Robots:
    """One file. Requests that hold its joints alike share a `Robot`."""

    skeleton: Skeleton
    tip: str | None
    _loaded: dict[Any, Robot] = dataclasses.field(default_factory=dict)

    def planning(self, group: Entry, goals: list[Joints | Place], posture: Posture) -> Robot:
        """It plans the joints that a goal names, or else the group's. Others stay where they are.

        Of `goals`, a later one overrides what an earlier one implies.
        """
        skeleton, chosen = self.skeleton, self._groups.get(self.group_name(group))
        planned, link = chosen and chosen.joints, ""
        offset: tuple[float, ...] = 0.0, 0.0, 0.0
        for goal in goals:
            if isinstance(goal, Joints) and isinstance(goal.positions, dict):
                skeleton.check_joints("the goal", goal.positions)
                planned = [*goal.positions]
            elif isinstance(goal, Place) and goal.frames:
                link, offset = goal.link.text() and self._tool(goal.link), goal.offset
        tip = chosen and chosen.tip
        # A group may have fingers beyond its tool, but a goal that names them means to move them.
        tip = (
            f"body:{tip}"
            if chosen and tip and planned is chosen.joints
            else self._tip(tip, planned or [])
        )
        tip = self.tip or link or tip
        passive = skeleton.described.semantics.passive
        held = {n for n in skeleton.joints if n in passive or (planned and n not in planned)}
        names = self._load(tip, offset, held, posture).chain.names
        aside = {n for n in skeleton.joints if n in posture.positions and n not in names}
        return self._load(tip, offset, held | aside, posture)

    def group_name(self, group: Entry) -> str:
        """The one that a request names, or else the first chain, unless a tip is given."""
        if group and self._groups:
            return group.one_of(self._groups, "group in the SRDF called")
        usable = sorted((not g.has_chain, n) for n, g in enumerate(self._groups.values()) if g.tip)
        return [*self._groups][usable[0][1]] if usable and not (self.tip or group) else ""

    def resolved(self, given: Any, group: Entry) -> Any:
        """The joints of a named state. Anything else stays as it is."""
        if not isinstance(given, NamedState):
            return given
        states = self.skeleton.described.semantics.states
        if not states:
            raise given.name.error(
                f"it must be JSON, since no SRDF names any state; got {given.name.text()!r:.80}"
            )
        by_group = states[name := given.name.one_of(states, "state in the SRDF called")]
        if len(by_group) > 1 and self.group_name(group) not in by_group:
            raise given.name.error(
                f"the groups {', '.join(by_group)} each have a state {name!r}: choose one of them "
                "with a request's group_name"
            )
        positions = by_group.get(self.group_name(group)) or next(iter(by_group.values()))
        source, virtual = (
            str(self.skeleton.choices.srdf),
            self.skeleton.described.semantics.virtual_joints,
        )
        joints = [
            Written(Entry(joint, source, name), Entry(at, source, f"{name}.{joint}"))
            for joint, at in positions.items()
            if joint not in virtual
        ]
        return Joints(by_name(joints), {})

    def check_held(self, joints: dict[str, Written], robot: Robot) -> None:
        """Refuses a joint that is held far outside its limits, as when it is given in degrees."""
        choices, model = self.skeleton.choices, self.skeleton.model
        own = {*assignments("hold", choices.hold, bare=True), *assignments("limit", choices.limit)}
        for name in self.skeleton.joints.keys() & joints.keys() - own - {*robot.chain.names}:
            low, high = self.skeleton.described.limits.get(name, (-math.inf, math.inf))
            slack = _HELD_PAST_A_LIMIT[bool(model.joint(name).type[0] == SLIDE)]
            if (
                low < high
                and not low - slack <= (at := joints[name].position.number()) <= high + slack
            ):
                raise joints[name].position.error(
                    f"{name} is held at {at:.4g}, but its limits are {low:.4g} to {high:.4g}"
                )

    @property
    def _groups(self) -> dict[str, Group]:
        return self.skeleton.described.semantics.groups

    def _tool(self, link: Entry) -> str:
        model = self.skeleton.model
        sites = [model.site(number).name for number in range(model.nsite)]
        link.one_of([*self.skeleton.links, *sites], "link", link.text().rpartition(":")[2])
        return link.text()

    def _tip(self, of_group: str | None, planned: list[str]) -> str | None:
        """The group's if the last planned joint moves it, and otherwise that joint's link."""
        model, links = self.skeleton.model, self.skeleton.links
        if not (last := max((self.skeleton.joints.get(name, 0) for name in planned), default=0)):
            return of_group
        moved = last in ancestry(model, links.get(of_group or "", 0))
        return f"body:{of_group if moved else model.body(last).name}"

    def _load(
        self, tip: str | None, offset: tuple[float, ...], held: set[str], posture: Posture
    ) -> Robot:
        choices = self.skeleton.choices
        positions = {name: str(posture.positions.get(name, "")) for name in held}
        positions |= assignments("hold", choices.hold, bare=True)
        hold = tuple(sorted(f"{name}={at}" for name, at in positions.items()))
        if (key := (tip, offset, hold, posture.moved)) not in self._loaded:
            choices = dataclasses.replace(choices, hold=hold, moved=posture.moved)
            chain = Chain.load(self.skeleton.path, tip, choices, shapes=True)
            chain = dataclasses.replace(chain, tip=chain.tip + offset)
            self._loaded[key] = Robot(chain, choices.srdf is not None)
        return self._loaded[key]
