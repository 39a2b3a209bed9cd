"""Which joints of a robot's file a request plans, and which link is its tool."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from cmax_domains._robots.chain import Chain, ancestry
from cmax_domains._robots.description import HINGE, SLIDE
from cmax_domains._robots.reader import Choices, assignments, read
from cmax_domains.motion.assembly import Robot
from cmax_domains.motion.requests import Joints, Place, Request


@dataclasses.dataclass(frozen=True, eq=False)
class Robots:
    """One file. Requests that hold its joints alike share a `Robot`."""

    path: Path
    choices: Choices
    tip: str | None
    _loaded: dict[Any, Robot] = dataclasses.field(default_factory=dict)

    def planning(self, request: Request, goal: Joints | Place, state: dict[str, float]) -> Robot:
        """It plans the joints that a goal names, or else the group's. Others stay as in `state`."""
        described, joints = self._skeleton[0], self._joints
        group = request.group or ("" if self.tip else next(iter(described.tips), ""))
        planned = described.groups.get(group)
        for each in (request.goal, goal):
            if isinstance(each, Joints) and isinstance(each.positions, dict):
                self.check_names("the goal", each.positions)
                planned = [*each.positions]
        tip = self.tip or request.link or self._tip(described.tips.get(group), planned or [])
        held = {n: str(state.get(n, "")) for n in joints if planned and n not in planned}
        held |= assignments("hold", self.choices.hold, bare=True)
        on_chain = planned or self._load(tip, request.offset, held).chain.names
        aside = {n: str(state[n]) for n in joints if n in state and n not in on_chain}
        return self._load(tip, request.offset, aside | held)

    def check_names(self, what: str, names: Any) -> None:
        """Refuses a joint that the robot lacks."""
        if unknown := {*names} - {*self._joints, *self._skeleton[0].couplings}:
            raise ValueError(
                f"{what} names {min(unknown)!r}; the joints are {', '.join(self._joints)}"
            )

    @functools.cached_property
    def _skeleton(self) -> Any:
        return read(self.path, self.choices, shapes=False)

    @property
    def _joints(self) -> dict[str, int]:
        """The hinges and slides that follow no other, with the bodies that they move."""
        described, model = self._skeleton
        joints = (model.joint(n) for n in np.flatnonzero(np.isin(model.jnt_type, (HINGE, SLIDE))))
        return {j.name: int(j.bodyid[0]) for j in joints if j.name not in described.couplings}

    def _tip(self, of_group: str | None, planned: list[str]) -> str | None:
        """The group's if the last planned joint moves it, and otherwise that joint's link."""
        model = self._skeleton[1]
        if not (last := max((self._joints.get(name, 0) for name in planned), default=0)):
            return of_group
        links = {model.body(number).name: number for number in range(model.nbody)}
        moved = last in ancestry(model, links.get(of_group, 0))
        return f"body:{of_group if moved else model.body(last).name}"

    def _load(self, tip: str | None, offset: tuple[float, ...], held: dict[str, str]) -> Robot:
        hold = tuple(sorted(f"{name}={at}" for name, at in held.items()))
        if (key := (tip, offset, hold)) not in self._loaded:
            choices = dataclasses.replace(self.choices, hold=hold)
            chain = Chain.load(self.path, tip, choices, shapes=True)
            chain = dataclasses.replace(chain, tip=chain.tip + offset)
            self._loaded[key] = Robot(chain, self.choices.srdf is not None)
        return self._loaded[key]
